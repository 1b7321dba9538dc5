/** A flare's own cache. It is kept in the site's spark, under keys that no guest can name. */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import type { SparkRecord } from "../../stores/spark-record.ts";
import type { Invocation } from "./invocation.ts";
import { liveSpark, mayWrite } from "./kv.ts";

const MAX_KEY_BYTES = 512;
/** A hundred years, which leaves the time of expiry within what a record holds. */
const MAX_TTL_MS = 3.2e12;

export class CacheRefusal extends Error {
  constructor(
    message: string,
    readonly denied = false,
  ) {
    super(message);
  }
}

function expiryAfter(ttlMs: bigint): number {
  return Date.now() + Math.min(Number(ttlMs), MAX_TTL_MS);
}

/** Every method may throw a `CacheRefusal`. */
export class Cache {
  private readonly prefix: string;

  constructor(
    private readonly call: Invocation,
    private readonly checkLimits: () => void,
  ) {
    this.prefix = `__sys:cache:${hash("sha256", call.guest.name, "hex").slice(0, 16)}:`;
  }

  get(key: string): Uint8Array | undefined {
    if (!this.call.spend("sparkReads")) throw new CacheRefusal("limits.store_reads is used up");
    return liveSpark(this.call, this.storedKey(key))?.value;
  }

  set(key: string, value: Uint8Array, ttlMs: bigint | undefined): void {
    this.admitWrite();
    this.write(this.storedKey(key), { value, expiresAt: ttlMs === undefined ? 0 : expiryAfter(ttlMs) });
  }

  delete(key: string): void {
    this.admitWrite();
    this.write(this.storedKey(key), null);
  }

  /** A count is decimal text, and keeps its time of expiry. */
  add(key: string, amount: bigint): bigint {
    this.admitWrite();
    const stored = this.storedKey(key);
    const record = liveSpark(this.call, stored);
    const text = record ? Buffer.from(record.value).toString("latin1") : "0";
    if (!/^-?\d{1,19}$/.test(text)) throw new CacheRefusal("the value is not an integer");
    const total = BigInt(text) + amount;
    if (total !== BigInt.asIntN(64, total)) throw new CacheRefusal("the count would overflow");
    this.write(stored, { value: Buffer.from(`${total}`), expiresAt: record?.expiresAt ?? 0 });
    return total;
  }

  expire(key: string, ttlMs: bigint): boolean {
    this.admitWrite();
    const stored = this.storedKey(key);
    const record = liveSpark(this.call, stored);
    if (record) this.write(stored, { value: record.value, expiresAt: expiryAfter(ttlMs) });
    return record !== undefined;
  }

  /** Counts as one write, however many keys go. */
  purge(prefix: string): bigint {
    this.admitWrite();
    let removed = 0n;
    for (const stored of this.call.stores.candidateKeys("spark", this.storedKey(prefix))) {
      this.checkLimits();
      if (!liveSpark(this.call, stored)) continue;
      this.write(stored, null);
      removed++;
    }
    return removed;
  }

  private storedKey(key: string): string {
    if (Buffer.byteLength(key) > MAX_KEY_BYTES) throw new CacheRefusal(`the key is over ${MAX_KEY_BYTES} bytes`);
    return this.prefix + encodeURIComponent(key);
  }

  private admitWrite(): void {
    if (!mayWrite(this.call, "spark")) throw new CacheRefusal("writes_spark_kv is not granted", true);
    if (!this.call.spend("sparkWrites")) throw new CacheRefusal("limits.store_writes is used up");
  }

  private write(stored: string, record: SparkRecord | null): void {
    const { max_value_bytes, quota_bytes } = this.call.guest.grants.spark;
    if (record && record.value.length > max_value_bytes)
      throw new CacheRefusal("the value is over spark.max_value_bytes");
    const owned = record && { ...record, value: new Uint8Array(record.value) };
    if (!this.call.stores.writeSpark(stored, owned, quota_bytes, this.call))
      throw new CacheRefusal("the site has reached spark.quota_bytes");
  }
}
