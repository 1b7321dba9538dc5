import { type HybridClock, TICKS_PER_MS } from "./clock.ts";
import { type Database, readNumber, writeNumber } from "./database.ts";
import {
  entrySize,
  expiryKey,
  ID_LEASE_KEY,
  parseRecordKey,
  type RecordId,
  recordKey,
  recordOfExpiry,
  usageKey,
} from "./keys.ts";
import { decodePlasma, encodePlasma } from "./plasma-codec.ts";
import { deltaOf, EMPTY_RECORD, latestTime, merge, readValue, valueBytes } from "./plasma-record.ts";
import type { WriteGroup } from "./protocol.ts";
import { decodeSpark, encodeSpark } from "./spark-record.ts";

/** How long a deleted plasma key is remembered, so that older writes to it stay undone. */
export const TOMBSTONE_HORIZON_MS = 7 * 24 * 60 * 60 * 1000;
/** Records removed in one transaction, which keeps guests' commits from waiting long. */
export const EXPIRY_BATCH = 1000;

/** A record's share of its site's quota, and when it is due for removal (0: never). */
interface Footprint {
  size: number;
  dueMs: number;
}

function footprintOf({ store, key }: RecordId, stored: Uint8Array | undefined): Footprint {
  if (stored === undefined) return { size: 0, dueMs: 0 };
  if (store === "spark") {
    const { expiresAt, value } = decodeSpark(stored);
    return { size: entrySize(key, value.length), dueMs: expiresAt };
  }
  const record = decodePlasma(stored);
  const value = readValue(record);
  const dueMs = value === null ? Math.ceil(latestTime(record) / TICKS_PER_MS) + TOMBSTONE_HORIZON_MS : 0;
  return { size: entrySize(key, valueBytes(value)), dueMs };
}

/** The only code that changes the database. It keeps usage counts and the expiry index in step with the records. */
export class StoreWriter {
  /** Changes to usage counts in the open transaction. */
  private readonly growth = new Map<string, number>();

  constructor(
    private readonly database: Database,
    private readonly clock: HybridClock,
  ) {}

  get idLease(): number {
    return readNumber(this.database, ID_LEASE_KEY);
  }

  /** Commits all of `groups` to the disk, or throws and commits none. */
  commit(groups: readonly WriteGroup[]): void {
    this.transact(() => {
      for (const { site, spark, plasma, idLease } of groups) {
        for (const [key, record] of spark) {
          this.update({ store: "spark", site, key }, () => (record ? encodeSpark(record) : undefined));
        }
        for (const [key, change] of plasma) {
          this.update({ store: "plasma", site, key }, (stored) => {
            const record = stored ? decodePlasma(stored) : EMPTY_RECORD;
            return encodePlasma(merge(record, deltaOf(record, change, this.clock)));
          });
        }
        if (idLease > 0 && idLease > this.idLease) writeNumber(this.database, ID_LEASE_KEY, idLease);
      }
    });
  }

  /** Removes up to `EXPIRY_BATCH` expired spark keys and old plasma tombstones. Returns how many. */
  removeExpired(): number {
    const range = { start: expiryKey(0, ""), end: expiryKey(this.clock.wallMs() + 1, ""), limit: EXPIRY_BATCH };
    const due = [...this.database.getKeys(range)];
    if (due.length === 0) return 0;
    this.transact(() => {
      for (const entry of due) this.update(parseRecordKey(recordOfExpiry(entry)), () => undefined);
    });
    return due.length;
  }

  private transact(change: () => void): void {
    this.growth.clear();
    this.database.transactionSync(() => {
      change();
      for (const [key, bytes] of this.growth) {
        if (bytes !== 0) writeNumber(this.database, key, readNumber(this.database, key) + bytes);
      }
    });
    this.database.resetReadTxn();
  }

  private update(id: RecordId, replace: (stored: Uint8Array | undefined) => Uint8Array | undefined): void {
    const key = recordKey(id.store, id.site, id.key);
    const stored = this.database.get(key);
    const replacement = replace(stored);
    if (replacement) this.database.putSync(key, replacement);
    else this.database.removeSync(key);

    const [before, after] = [footprintOf(id, stored), footprintOf(id, replacement)];
    if (before.dueMs !== after.dueMs) {
      if (before.dueMs > 0) this.database.removeSync(expiryKey(before.dueMs, key));
      if (after.dueMs > 0) this.database.putSync(expiryKey(after.dueMs, key), new Uint8Array(0));
    }
    const usage = usageKey(id.store, id.site);
    this.growth.set(usage, (this.growth.get(usage) ?? 0) + after.size - before.size);
  }
}
