/** The named stores under a guest's grants and limits. */

import { NamedStore, QueryError } from "../../stores/named/reader.ts";
import type { Sandbox } from "../sandbox/sandbox.ts";
import type { Invocation } from "./invocation.ts";

export function mayOpen(call: Invocation, name: string): boolean {
  const granted = call.guest.grants.allowed_kv_stores.includes(name);
  if (!granted) call.warn(`the store "${name.slice(0, 64)}" was denied; grant it with allowed_kv_stores`);
  return granted;
}

/** Reads a store that `mayOpen` has allowed. */
export function queryStore<C extends Invocation, T>(
  host: Sandbox<C>,
  name: string,
  read: (store: NamedStore) => T,
): { value: T } | { refusal: string } {
  const { call } = host;
  if (!call.spend("kvReads")) return { refusal: "limits.store_reads is used up" };
  try {
    return { value: read(new NamedStore(call.guest.database, call.guest.grants.site, name, () => host.checkLimits())) };
  } catch (error) {
    if (!(error instanceof QueryError)) throw error;
    call.warn(`a read of the store "${name}" was refused: ${error.message}`);
    return { refusal: error.message };
  }
}
