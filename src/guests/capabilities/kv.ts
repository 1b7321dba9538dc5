/** spark and plasma under a guest's grants and limits. Each ABI maps a `Refusal` to its own status. */
import { isGuestKey, type StoreName } from "../../stores/keys.ts";
import type { PlasmaChange } from "../../stores/plasma-record.ts";
import { isExpired, type SparkRecord } from "../../stores/spark-record.ts";
import type { Invocation } from "./invocation.ts";

export type Refusal = "not-granted" | "bad-key" | "write-limit" | "too-large" | "quota";

/** The longest list of keys, as JSON. */
const MAX_LIST_BYTES = 1024 * 1024;

export function sparkGet(call: Invocation, key: string): SparkRecord | undefined {
  return isGuestKey(key) && call.spend("sparkReads") ? liveSpark(call, key) : undefined;
}

/** A null record deletes. */
export function sparkWrite(call: Invocation, key: string, record: SparkRecord | null): Refusal | undefined {
  const refusal = admitWrite(call, "spark", key, record?.value.length ?? 0);
  if (refusal) return refusal;
  const owned = record && { expiresAt: record.expiresAt, value: new Uint8Array(record.value) };
  return call.stores.writeSpark(key, owned, call.guest.grants.spark.quota_bytes, call)
    ? undefined
    : full(call, "spark");
}

export function plasmaGet(call: Invocation, key: string): Uint8Array | bigint | undefined {
  return isGuestKey(key) && call.spend("plasmaReads") ? livePlasma(call, key) : undefined;
}

/** A null value deletes. */
export function plasmaAssign(call: Invocation, key: string, value: Uint8Array | null): Refusal | undefined {
  const refusal = admitWrite(call, "plasma", key, value?.length ?? 0);
  return refusal ?? writePlasma(call, key, { assign: value && new Uint8Array(value), add: undefined });
}

/** Returns the new total, or undefined when refused, on overflow, or when the key holds a plain value. */
export function plasmaAdd(call: Invocation, key: string, amount: bigint): bigint | undefined {
  if (admitWrite(call, "plasma", key, 0)) return undefined;
  const current = livePlasma(call, key) ?? 0n;
  if (typeof current !== "bigint") return undefined;
  const total = current + amount;
  if (total !== BigInt.asIntN(64, total)) return undefined;
  return writePlasma(call, key, { assign: undefined, add: amount }) ? undefined : total;
}

/** The site's live keys in order, or undefined when refused. `checkLimits` can end a long scan by throwing. */
export function listKeys(call: Invocation, store: StoreName, checkLimits: () => void): string[] | undefined {
  if (!call.spend(`${store}Reads`)) return undefined;
  const read = store === "spark" ? liveSpark : livePlasma;
  const keys: string[] = [];
  let bytes = 0;
  for (const key of call.stores.candidateKeys(store)) {
    checkLimits();
    if (!isGuestKey(key) || read(call, key) === undefined) continue;
    keys.push(key);
    bytes += key.length + '"",'.length;
    if (bytes <= MAX_LIST_BYTES) continue;
    call.warn(`the site's ${store} keys cannot be listed: they take more than ${MAX_LIST_BYTES} bytes`);
    return undefined;
  }
  return keys.sort();
}

export function mayWrite(call: Invocation, store: StoreName): boolean {
  const granted = call.guest.grants[`writes_${store}_kv`];
  if (!granted) call.warn(`a write to ${store} was denied; grant it with writes_${store}_kv: true`);
  return granted;
}

export function liveSpark(call: Invocation, key: string): SparkRecord | undefined {
  const record = call.stores.readSpark(key, call);
  return record && !isExpired(record, Date.now()) ? record : undefined;
}

function livePlasma(call: Invocation, key: string): Uint8Array | bigint | undefined {
  return call.stores.readPlasma(key, call) ?? undefined;
}

function admitWrite(call: Invocation, store: StoreName, key: string, valueBytes: number): Refusal | undefined {
  if (!mayWrite(call, store)) return "not-granted";
  if (!isGuestKey(key)) return "bad-key";
  if (valueBytes > call.guest.grants[store].max_value_bytes) return "too-large";
  return call.spend(`${store}Writes`) ? undefined : "write-limit";
}

function writePlasma(call: Invocation, key: string, change: PlasmaChange): Refusal | undefined {
  const written = call.stores.writePlasma(key, change, call.guest.grants.plasma.quota_bytes, call);
  // Only the delete of an unknown key can need room, and that has nothing to remove.
  return written || change.assign === null ? undefined : full(call, "plasma");
}

function full(call: Invocation, store: StoreName): Refusal {
  call.warn(`a write to ${store} was refused: the site has reached ${store}.quota_bytes`);
  return "quota";
}
