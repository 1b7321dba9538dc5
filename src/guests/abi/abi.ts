import type { Guest } from "../capabilities/guest.ts";
import type { Invocation } from "../capabilities/invocation.ts";
import type { Blueprint, HostModule } from "../sandbox/sandbox.ts";
import type { Import, WasmModule } from "../wasm/module.ts";
import { unversioned } from "../wasm/wiring.ts";
import type { GuestEvent, Outcome, Signal, StreamInput } from "./events.ts";

/** What a guest may need of the node, as far as its imports tell. */
export type Need =
  "headers" | "body" | "stores" | "kv" | "spark-writes" | "plasma-writes" | "secrets" | "fetch" | "environment";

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
  /** For a guest whose bodies stream. */
  receive?(input: StreamInput): void;
}

export interface Program {
  /** Makes an instance ahead of need. Throws an `EdgeError` if the module fails to initialise. */
  warmUp(): void;
  execute(event: GuestEvent, isExpired: () => boolean, signal: (signal: Signal) => void): Execution;
}

/** What a module, or a component as a whole, shows of itself. */
export type Surface = Pick<WasmModule, "imports" | "exports">;

/** How a flare gets a request's body: whole if `requires_body` grants it, whole, or as it arrives. */
export type BodyMode = "granted" | "whole" | "stream";

/** In place of a signature, for an import that reads none of its parameters. */
export const ANY_SIGNATURE = "any";

/** An ABI only translates between guest memory and the capabilities. */
export interface Abi<C extends Invocation> {
  name: string;
  importGroups: readonly ImportGroup<C>[];
  recognises(module: Surface): boolean;
  /** One sentence for each export that is missing or mistyped. */
  checkExports(module: Surface): string[];
}

export interface FlareAbi<C extends Invocation> extends Abi<C> {
  body: BodyMode;
  /** Of every such guest, whatever it imports. */
  needs: readonly Need[];
  handlers(module: Surface): Handlers;
  /** Runs in the guest's Worker. */
  start(blueprint: Blueprint<C>, guest: Guest): Promise<Program>;
}

export function isExported(module: Surface, name: string): boolean {
  return module.exports.some((entry) => unversioned(entry.name) === name);
}

/** What is wrong with the export of the memory, and with those that `signatures` names. */
export function checkSignatures(module: Surface, signatures: ReadonlyMap<string, readonly string[]>): string[] {
  const hasMemory = module.exports.some(({ name, kind }) => name === "memory" && kind === "memory");
  const problems = hasMemory ? [] : ['it does not export its memory as "memory"'];
  for (const { name, kind, signature } of module.exports) {
    const accepted = signatures.get(unversioned(name));
    if (!accepted || accepted.includes(signature ?? "")) continue;
    problems.push(`it exports ${name} as ${signature ?? `a ${kind}`}, but it must be ${accepted.join(" or ")}`);
  }
  return problems;
}

export function groupOf<C extends Invocation>(abi: Abi<C>, { module, name }: Import): ImportGroup<C> | undefined {
  return abi.importGroups.find((group) => group.module === unversioned(module) && Object.hasOwn(group.functions, name));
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
