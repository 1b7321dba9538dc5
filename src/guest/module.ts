import { type Abi, groupOf, type Handlers, type Need } from "../abi/abi.ts";
import { FILTER_ABIS, FLARE_ABIS } from "../abi/registry.ts";
import { sha256Hex } from "../bytes.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import { readBoundedFile } from "../config/files.ts";
import { nearest } from "../config/suggest.ts";
import { messageOf, UsageError } from "../errors.ts";
import { printable } from "../telemetry/format.ts";
import { WasmError } from "../wasm/binary.ts";
import { type Instrumented, instrument } from "../wasm/instrument.ts";
import { checkPreamble, decodeModule, type Import, PAGE_BYTES } from "../wasm/module.ts";

export const MAX_MODULE_BYTES = 64 * 1024 * 1024;
const MAX_REPORTED_IMPORTS = 10;

export type Role = "flare" | "filter";

/** A module that has been checked against its ABI and rewritten for the sandbox. Plain data. */
export interface GuestModule extends Instrumented {
  abi: string;
  role: Role;
  /** Of the file as it was read. */
  sha256: string;
  fileBytes: number;
  initialMemoryBytes: number;
  imports: Import[];
  exports: string[];
  needs: ReadonlySet<Need>;
  handlers: Handlers;
}

export async function loadModule(path: string, memoryMb: number): Promise<GuestModule> {
  return prepareModule(await readBoundedFile(path, MAX_MODULE_BYTES), memoryMb, path);
}

export function requireRole(module: GuestModule, role: Role, label: string): GuestModule {
  if (module.role === role) return module;
  const remedy = `list it under a site's ${module.role}s in node.yaml`;
  throw new UsageError(`${label} is a ${module.role} (${module.abi}), not a ${role}; ${remedy}`);
}

/** Throws a `UsageError` that calls the module `label`. */
export async function prepareModule(
  bytes: Uint8Array<ArrayBuffer>,
  memoryMb: number,
  label: string,
): Promise<GuestModule> {
  try {
    return await checkAndRewrite(bytes, memoryMb);
  } catch (error) {
    if (!(error instanceof WasmError)) throw error;
    throw new UsageError(`cannot load ${label}: ${printable(error.message)}`);
  }
}

async function checkAndRewrite(bytes: Uint8Array<ArrayBuffer>, memoryMb: number): Promise<GuestModule> {
  checkPreamble(bytes);
  await compile(bytes, "it is not valid WebAssembly, perhaps because it was cut short");
  const module = decodeModule(bytes);
  const abi = [...FILTER_ABIS, ...FLARE_ABIS].find((candidate) => candidate.recognises(module));
  if (!abi) {
    throw new WasmError(
      "it is not a flare: it exports neither handle_request nor ws_message; nor is it a Proxy-Wasm or http-wasm filter",
    );
  }
  const problems = [...checkImports(abi, module.imports), ...abi.checkExports(module)];
  if (problems.length > 0) throw new WasmError(problems.join("; and "));

  const instrumented = await instrument(module, memoryMb);
  await compile(instrumented.bytes, "it exceeds a limit of the engine once it is metered");
  const needs = module.imports.flatMap((entry) => groupOf(abi, entry)?.functions[entry.name]?.slice(1) as Need[]);
  return {
    ...instrumented,
    abi: abi.name,
    role: "handlers" in abi ? "flare" : "filter",
    sha256: await sha256Hex(bytes),
    fileBytes: bytes.length,
    initialMemoryBytes: (module.memory?.min ?? 0) * PAGE_BYTES,
    imports: module.imports,
    exports: module.exports.map(({ name }) => name),
    needs: new Set(needs),
    handlers: "handlers" in abi ? abi.handlers(module) : { http: true, websocket: false },
  };
}

async function compile(bytes: Uint8Array<ArrayBuffer>, complaint: string): Promise<void> {
  try {
    await WebAssembly.compile(bytes);
  } catch (error) {
    throw new WasmError(`${complaint} (${messageOf(error)})`);
  }
}

function checkImports(abi: Abi<Invocation>, imports: readonly Import[]): string[] {
  const expected = (entry: Import): string | undefined => groupOf(abi, entry)?.functions[entry.name]?.[0];
  const faulty = imports.filter(
    (entry) =>
      !expected(entry)
        ?.split(" or ")
        .includes(entry.signature ?? ""),
  );
  return faulty.slice(0, MAX_REPORTED_IMPORTS).map((entry) => {
    const name = `${entry.module}.${entry.name}`;
    if (expected(entry)) return `it imports ${name} as ${entry.signature}, but that is ${expected(entry)}`;
    const known = abi.importGroups.flatMap((group) => Object.keys(group.functions).map((f) => `${group.module}.${f}`));
    return `it imports ${name}, which edged does not provide (the nearest is ${nearest(name, known)})`;
  });
}
