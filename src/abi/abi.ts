import type { Guest } from "../capabilities/guest.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import type { Blueprint, HostModule } from "../sandbox/sandbox.ts";
import type { Import, WasmModule } from "../wasm/module.ts";
import type { GuestEvent, Outcome } from "./events.ts";

/** What a guest may need of the node, as far as its imports tell. */
export type Need =
  "headers" | "body" | "stores" | "spark-writes" | "plasma-writes" | "secrets" | "fetch" | "environment";

/** Imports that belong together. Their code is loaded only in the Worker of a guest that imports one of them. */
export interface ImportGroup<C extends Invocation> {
  module: string;
  /** By name: the signature, or several joined by ` or `, then what the import needs. */
  functions: Record<string, readonly [signature: string, ...needs: Need[]]>;
  load(): Promise<{ imports: HostModule<C> }>;
}

export interface Handlers {
  http: boolean;
  websocket: boolean;
}

/** One event on its way through a guest. */
export interface Execution {
  call: Invocation;
  /** Throws or rejects with an `EdgeError`. It is a promise when the guest can suspend, which calls `onSuspend`. */
  run(onSuspend: () => void): Outcome | Promise<Outcome>;
}

export interface Program {
  /** Makes an instance ahead of need. Throws an `EdgeError` if the module fails to initialise. */
  warmUp(): void;
  execute(event: GuestEvent, isExpired: () => boolean): Execution;
}

/** An ABI only translates between guest memory and the capabilities. */
export interface Abi<C extends Invocation> {
  name: string;
  importGroups: readonly ImportGroup<C>[];
  recognises(module: WasmModule): boolean;
  /** One sentence for each export that is missing or mistyped. */
  checkExports(module: WasmModule): string[];
}

export interface FlareAbi<C extends Invocation> extends Abi<C> {
  handlers(module: WasmModule): Handlers;
  /** Runs in the guest's Worker. */
  start(blueprint: Blueprint<C>, guest: Guest): Promise<Program>;
}

export function isExported(module: WasmModule, name: string): boolean {
  return module.exports.some((entry) => entry.name === name);
}

/** What is wrong with the export of the memory, and with those that `signatures` names. */
export function checkSignatures(module: WasmModule, signatures: ReadonlyMap<string, readonly string[]>): string[] {
  const hasMemory = module.exports.some(({ name, kind }) => name === "memory" && kind === "memory");
  const problems = hasMemory ? [] : ['it does not export its memory as "memory"'];
  for (const { name, kind, signature } of module.exports) {
    const accepted = signatures.get(name);
    if (!accepted || accepted.includes(signature ?? "")) continue;
    problems.push(`it exports ${name} as ${signature ?? `a ${kind}`}, but it must be ${accepted.join(" or ")}`);
  }
  return problems;
}

export function groupOf<C extends Invocation>(abi: Abi<C>, { module, name }: Import): ImportGroup<C> | undefined {
  return abi.importGroups.find((group) => group.module === module && Object.hasOwn(group.functions, name));
}

/** Loads the host's side of exactly the imports that a guest has. */
export async function linkImports<C extends Invocation>(
  abi: Abi<C>,
  wanted: readonly Import[],
): Promise<Blueprint<C>["imports"]> {
  const linked: Blueprint<C>["imports"] = {};
  for (const entry of wanted) {
    const host = (await groupOf(abi, entry)?.load())?.imports[entry.name];
    if (!host) throw new Error(`${entry.module}.${entry.name} is declared but not implemented`);
    linked[entry.module] = { ...linked[entry.module], [entry.name]: host };
  }
  return linked;
}
