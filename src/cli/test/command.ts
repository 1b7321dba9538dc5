import { statSync } from "node:fs";
import { writeFile } from "node:fs/promises";
import { resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { messageOf, OperatorError, systemReason, UsageError } from "../../base/errors.ts";
import { printable } from "../../base/telemetry/format.ts";
import { print, printJson, tell } from "../terminal.ts";
import { scenariosIn, Watched } from "./files.ts";
import { readSetup } from "./read.ts";
import { countsOf, describe, junit, summarise } from "./report.ts";
import { type Result, runScenario } from "./run.ts";

const WATCH_INTERVAL_MS = 300;

interface TestOptions {
  module?: string;
  config?: string;
  setup?: string;
  watch?: boolean;
  json?: boolean;
  junit?: string;
}

function findScenarios(paths: string[]): string[] {
  const found = paths.flatMap((path) => {
    try {
      return statSync(path).isDirectory() ? scenariosIn(path) : [path];
    } catch (error) {
      throw new UsageError(`cannot read ${path}: ${systemReason(error)}`);
    }
  });
  if (found.length === 0)
    throw new UsageError(`found no *.test.yaml or *.test.json in ${paths.join(", ")}; name a scenario file`);
  return found;
}

/** Throws unless every scenario passes. */
async function runAll(paths: string[], options: TestOptions, watched: Watched): Promise<void> {
  const { module, config } = options;
  const given = {
    module: module?.includes("://") ? module : module && resolve(module),
    config,
    setup: await readSetup(options.setup),
  };
  const results: Result[] = [];
  for (const file of findScenarios(paths)) {
    const result = await runScenario(file, given, watched);
    results.push(result);
    if (!options.json) await print(describe(result));
  }
  const counts = countsOf(results);
  if (options.json) await printJson({ ...counts, scenarios: results });
  if (options.junit !== undefined) {
    await writeFile(options.junit, junit(results)).catch((error) =>
      Promise.reject(new UsageError(`cannot write ${options.junit}: ${systemReason(error)}`)),
    );
  }
  if (counts.passed < results.length) throw new (counts.invalid > 0 ? UsageError : OperatorError)(summarise(results));
  await tell(summarise(results));
}

export async function test(operands: string[], flags: TestOptions): Promise<void> {
  const [modules, paths] = [
    operands.filter((path) => path.endsWith(".wasm")),
    operands.filter((path) => !path.endsWith(".wasm")),
  ];
  if ([...modules, flags.module, flags.config].filter(Boolean).length > 1)
    throw new UsageError("give one module, or one --config");
  const options = { ...flags, module: modules[0] ?? flags.module };
  if (paths.length === 0) paths.push(".");
  if (!options.watch) return runAll(paths, options, new Watched());
  for (;;) {
    const watched = new Watched();
    for (const path of [...paths, options.setup]) if (path) watched.add(path);
    await runAll(paths, options, watched).catch((error) =>
      error instanceof OperatorError ? tell(printable(messageOf(error))) : Promise.reject(error),
    );
    await tell("Waiting for a change. Ctrl-C ends it.");
    while (!watched.changed) await sleep(WATCH_INTERVAL_MS);
  }
}
