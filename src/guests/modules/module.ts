import { sha256Hex } from "../../base/bytes.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { printable } from "../../base/telemetry/format.ts";
import { readBoundedFile } from "../../config/files.ts";
import { WasmError } from "../wasm/binary.ts";
import { instrument } from "../wasm/instrument.ts";
import { checkPreamble, decodeModule, isComponent, PAGE_BYTES, type WasmModule } from "../wasm/module.ts";
import type { Wiring } from "../wasm/wiring.ts";
import { surfaceOf } from "./component.ts";
import { type Contract, contractOf, type Role } from "./contract.ts";
import type { ComponentCache } from "./transpiler.ts";

export const MAX_MODULE_BYTES = 64 * 1024 * 1024;

/** A module that has been checked against its ABI and rewritten for the sandbox. Plain data. */
export interface GuestModule extends Contract {
  /** One core module, or with `wiring` those of a component. All threads share one copy. */
  cores: Uint8Array<SharedArrayBuffer>[];
  wiring: Wiring | undefined;
  resettable: boolean;
  /** Of the file as it was read. */
  sha256: string;
  fileBytes: number;
  initialMemoryBytes: number;
}

interface Decoded extends Contract {
  cores: WasmModule[];
  wiring: Wiring | undefined;
}

/**
 * The modules that something still holds, by hash and memory limit. Rewriting one takes about 20 times its size in
 * memory, which a reload that leaves it as it is need not spend.
 */
const inUse = new Map<string, WeakRef<GuestModule>>();
const forgotten = new FinalizationRegistry<string>((key) => inUse.get(key)?.deref() ?? inUse.delete(key));

export async function loadModule(path: string, memoryMb: number): Promise<GuestModule> {
  return prepareModule(await readBoundedFile(path, MAX_MODULE_BYTES), memoryMb, path);
}

export function requireRole(module: GuestModule, role: Role, label: string): GuestModule {
  if (module.role === role) return module;
  const remedy = `list it under a site's ${module.role}s in node.yaml`;
  throw new UsageError(`${label} is a ${module.role} (${module.abi}), not a ${role}; ${remedy}`);
}

/** Checks a module against its ABI, without rewriting it. Throws a `UsageError` that calls it `label`. */
export async function checkModule(
  bytes: Uint8Array<ArrayBuffer>,
  label: string,
  cache: ComponentCache,
): Promise<Contract> {
  return decode(bytes, await sha256Hex(bytes), cache).catch(blaming(label));
}

/** Throws a `UsageError` that calls the module `label`. */
export async function prepareModule(
  bytes: Uint8Array<ArrayBuffer>,
  memoryMb: number,
  label: string,
  cache?: ComponentCache,
): Promise<GuestModule> {
  const sha256 = await sha256Hex(bytes);
  const key = `${sha256}/${memoryMb}`;
  const known = inUse.get(key)?.deref();
  if (known) return known;
  const module = await rewrite(bytes, sha256, memoryMb, cache).catch(blaming(label));
  inUse.set(key, new WeakRef(module));
  forgotten.register(module, key);
  return module;
}

function blaming(label: string): (error: unknown) => never {
  return (error) => {
    throw error instanceof WasmError ? new UsageError(`cannot load ${label}: ${printable(error.message)}`) : error;
  };
}

async function decode(
  bytes: Uint8Array<ArrayBuffer>,
  sha256: string,
  cache: ComponentCache | undefined,
): Promise<Decoded> {
  if (isComponent(bytes)) {
    const { transpiled } = await import("./transpiler.ts");
    const { cores: parts, wiring, interfaces } = await transpiled(bytes, sha256, cache);
    const cores = parts.map((part) => decodeModule(part, true));
    return { ...(await contractOf(surfaceOf(cores, wiring), interfaces)), cores, wiring };
  }
  checkPreamble(bytes);
  await compile(bytes, "it is not valid WebAssembly, perhaps because it was cut short");
  const module = decodeModule(bytes);
  return { ...(await contractOf(module, [])), cores: [module], wiring: undefined };
}

async function rewrite(
  bytes: Uint8Array<ArrayBuffer>,
  sha256: string,
  memoryMb: number,
  cache: ComponentCache | undefined,
): Promise<GuestModule> {
  const { cores, ...decoded } = await decode(bytes, sha256, cache);
  const instrumented = await Array.fromAsync(cores, (core) => instrument(core, memoryMb));
  for (const { bytes: core } of instrumented)
    await compile(core, "it exceeds a limit of the engine once it is metered");
  return {
    ...decoded,
    cores: instrumented.map((core) => inSharedMemory(core.bytes)),
    resettable: instrumented.every((core) => core.resettable),
    sha256,
    fileBytes: bytes.length,
    initialMemoryBytes: Math.max(...cores.map(({ memory }) => memory?.min ?? 0)) * PAGE_BYTES,
  };
}

function inSharedMemory(bytes: Uint8Array): Uint8Array<SharedArrayBuffer> {
  const shared = new Uint8Array(new SharedArrayBuffer(bytes.length));
  shared.set(bytes);
  return shared;
}

async function compile(bytes: Uint8Array<ArrayBuffer>, complaint: string): Promise<void> {
  try {
    await WebAssembly.compile(bytes);
  } catch (error) {
    throw new WasmError(`${complaint} (${messageOf(error)})`);
  }
}
