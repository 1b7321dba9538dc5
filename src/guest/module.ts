import { type Abi, ANY_SIGNATURE, type BodyMode, groupOf, type Handlers, type Need, type Surface } from "../abi/abi.ts";
import { FILTER_ABIS, findFlareAbi } from "../abi/registry.ts";
import { sha256Hex } from "../bytes.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import { readBoundedFile } from "../config/files.ts";
import { nearest } from "../config/suggest.ts";
import { messageOf, UsageError } from "../errors.ts";
import { printable } from "../telemetry/format.ts";
import { WasmError } from "../wasm/binary.ts";
import { instrument } from "../wasm/instrument.ts";
import { checkPreamble, decodeModule, type Import, isComponent, PAGE_BYTES, type WasmModule } from "../wasm/module.ts";
import { unversioned, type Wiring } from "../wasm/wiring.ts";
import { surfaceOf } from "./component.ts";
import type { ComponentCache } from "./transpiler.ts";

export const MAX_MODULE_BYTES = 64 * 1024 * 1024;
const MAX_REPORTED_IMPORTS = 10;

export type Role = "flare" | "filter";

/** A module that has been checked against its ABI and rewritten for the sandbox. Plain data. */
export interface GuestModule {
  /** One core module, or with `wiring` those of a component. */
  cores: Uint8Array<ArrayBuffer>[];
  wiring: Wiring | undefined;
  resettable: boolean;
  body: BodyMode;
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
  cache?: ComponentCache,
): Promise<GuestModule> {
  try {
    return await checkAndRewrite(bytes, memoryMb, cache);
  } catch (error) {
    if (!(error instanceof WasmError)) throw error;
    throw new UsageError(`cannot load ${label}: ${printable(error.message)}`);
  }
}

interface Decoded {
  cores: WasmModule[];
  wiring: Wiring | undefined;
  surface: Surface;
  interfaces: string[];
}

async function decode(
  bytes: Uint8Array<ArrayBuffer>,
  sha256: string,
  cache: ComponentCache | undefined,
): Promise<Decoded> {
  if (isComponent(bytes)) {
    const {
      cores: parts,
      wiring,
      interfaces,
    } = await (await import("./transpiler.ts")).transpiled(bytes, sha256, cache);
    const cores = parts.map((part) => decodeModule(part, true));
    return { cores, wiring, surface: surfaceOf(cores, wiring), interfaces };
  }
  checkPreamble(bytes);
  await compile(bytes, "it is not valid WebAssembly, perhaps because it was cut short");
  const module = decodeModule(bytes);
  return { cores: [module], wiring: undefined, surface: module, interfaces: [] };
}

async function checkAndRewrite(
  bytes: Uint8Array<ArrayBuffer>,
  memoryMb: number,
  cache: ComponentCache | undefined,
): Promise<GuestModule> {
  const sha256 = await sha256Hex(bytes);
  const { cores, wiring, surface, interfaces } = await decode(bytes, sha256, cache);
  const recognised = (candidate: Abi<Invocation>): boolean => candidate.recognises(surface);
  const filterAbi = FILTER_ABIS.find(recognised);
  const flareAbi = filterAbi ? undefined : await findFlareAbi(recognised);
  const abi = filterAbi ?? flareAbi;
  if (!abi) {
    throw new WasmError(
      "it is not a flare: it exports neither handle_request nor ws_message, nor a FastEdge or wasi:http handler; nor is it a Proxy-Wasm or http-wasm filter",
    );
  }
  const problems = [...checkImports(abi, surface.imports, interfaces), ...abi.checkExports(surface)];
  if (problems.length > 0) throw new WasmError(problems.join("; and "));
  const instrumented = await Array.fromAsync(cores, (core) => instrument(core, memoryMb));
  for (const { bytes: core } of instrumented)
    await compile(core, "it exceeds a limit of the engine once it is metered");
  const needs = surface.imports.flatMap((entry) => groupOf(abi, entry)?.functions[entry.name]?.slice(1) as Need[]);
  return {
    cores: instrumented.map((core) => core.bytes),
    wiring,
    resettable: instrumented.every((core) => core.resettable),
    abi: abi.name,
    role: flareAbi ? "flare" : "filter",
    body: flareAbi?.body ?? "stream",
    sha256,
    fileBytes: bytes.length,
    initialMemoryBytes: Math.max(...cores.map(({ memory }) => memory?.min ?? 0)) * PAGE_BYTES,
    imports: surface.imports,
    exports: surface.exports.map(({ name }) => name),
    needs: new Set([...needs, ...(flareAbi?.needs ?? [])]),
    handlers: flareAbi?.handlers(surface) ?? { http: true, websocket: false },
  };
}

async function compile(bytes: Uint8Array<ArrayBuffer>, complaint: string): Promise<void> {
  try {
    await WebAssembly.compile(bytes);
  } catch (error) {
    throw new WasmError(`${complaint} (${messageOf(error)})`);
  }
}

function checkImports(abi: Abi<Invocation>, imports: readonly Import[], interfaces: readonly string[]): string[] {
  if (
    [...interfaces, ...imports.map(({ module }) => module)].some((name) => /^wasi(:nn\/|_ephemeral_nn$)/.test(name))
  ) {
    return [
      "it imports wasi:nn, and edged runs no machine-learning models; call an inference server through HTTP instead",
    ];
  }
  const lacking = interfaces.filter((name) => !abi.importGroups.some(({ module }) => module === unversioned(name)));
  if (lacking.length > 0)
    return [`it imports ${lacking.slice(0, MAX_REPORTED_IMPORTS).join(", ")}, which edged does not provide`];
  const expected = (entry: Import): string | undefined => groupOf(abi, entry)?.functions[entry.name]?.[0];
  const faulty = imports.filter(
    (entry) =>
      !expected(entry)
        ?.split(" or ")
        .some((one) => one === entry.signature || one === ANY_SIGNATURE),
  );
  return faulty.slice(0, MAX_REPORTED_IMPORTS).map((entry) => {
    const name = `${entry.module}.${entry.name}`;
    if (expected(entry)) return `it imports ${name} as ${entry.signature}, but that is ${expected(entry)}`;
    const known = abi.importGroups.flatMap((group) => Object.keys(group.functions).map((f) => `${group.module}.${f}`));
    return `it imports ${name}, which edged does not provide (the nearest is ${nearest(name, known)})`;
  });
}
