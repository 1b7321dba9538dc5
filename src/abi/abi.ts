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
  /** By name: the signature, then what the import needs. */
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
  handlers(module: WasmModule): Handlers;
  /** Runs in the guest's Worker. */
  start(blueprint: Blueprint<C>, guest: Guest): Promise<Program>;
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
