/** Builds each example into examples/build. */
import { existsSync, readdirSync, statSync } from "node:fs";
import { join, resolve } from "node:path";

const folder = resolve(import.meta.dirname, "../examples");

export const EXAMPLES: string[] = readdirSync(folder).filter((name) => existsSync(join(folder, name, "index.ts")));

export function examplePath(name: string): string {
  return join(folder, "build", `${name}.wasm`);
}

export async function compileAssemblyScript(
  source: string,
  output: string,
  runtime = "stub",
  ...options: string[]
): Promise<void> {
  const asc = await import("assemblyscript/asc");
  const { error, stderr } = await asc.main([
    source,
    "--outFile",
    output,
    "--runtime",
    runtime,
    "--optimize",
    ...options,
  ]);
  if (error) throw new Error(`cannot compile ${source}\n${stderr.toString()}`);
}

export async function buildExamples(): Promise<void> {
  const changedAt = (path: string): number => statSync(path, { throwIfNoEntry: false })?.mtimeMs ?? 0;
  for (const name of EXAMPLES) {
    const source = join(folder, name, "index.ts");
    if (changedAt(examplePath(name)) > Math.max(changedAt(source), changedAt(join(folder, "flare.ts")))) continue;
    // A filter's instance lives on between requests, so it needs a collector.
    await compileAssemblyScript(source, examplePath(name), name.endsWith("-filter") ? "incremental" : "stub");
    console.error(`built examples/build/${name}.wasm`);
  }
}

if (import.meta.main) await buildExamples();
