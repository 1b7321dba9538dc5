import { Buffer } from "node:buffer";
import { type HybridClock, TICKS_PER_MS } from "./clock.ts";
import { type Database, readNumber, writeNumber } from "./database.ts";
import { TreeUpdate } from "./hash-tree.ts";
import {
  CATALOG_PREFIX,
  COLLECTED_KEY,
  entrySize,
  expiryKey,
  ID_LEASE_KEY,
  PLASMA_PREFIX,
  parseRecordKey,
  type RecordId,
  recordKey,
  recordOfExpiry,
  under,
  usageKey,
} from "./keys.ts";
import { decodePlasma, encodePlasma } from "./plasma-codec.ts";
import {
  deltaOf,
  EMPTY_RECORD,
  latestTime,
  merge,
  type PlasmaRecord,
  readValue,
  TOMBSTONE_HORIZON_MS,
  valueBytes,
  writtenSince,
} from "./plasma-record.ts";
import type { PlasmaEntry, WriteGroup } from "./protocol.ts";
import { decodeSpark, encodeSpark } from "./spark-record.ts";

/** Records removed or trimmed in one transaction, which keeps guests' commits from waiting long. */
export const EXPIRY_BATCH = 1000;
/** As a reading of the hybrid clock, this is in 1971. */
const BACKDATED_FROM = 2 ** 45;

/** A record's share of its site's quota, and when it is due for removal (0: never). */
interface Footprint {
  size: number;
  dueMs: number;
}

function tombstoneDueMs(record: PlasmaRecord): number {
  return readValue(record) === null ? Math.ceil(latestTime(record) / TICKS_PER_MS) + TOMBSTONE_HORIZON_MS : 0;
}

function footprintOf({ store, key }: RecordId, stored: Uint8Array | undefined): Footprint {
  if (stored === undefined) return { size: 0, dueMs: 0 };
  if (store === "spark") {
    const { expiresAt, value } = decodeSpark(stored);
    return { size: entrySize(key, value.length), dueMs: expiresAt };
  }
  const record = decodePlasma(stored);
  return { size: entrySize(key, valueBytes(readValue(record))), dueMs: tombstoneDueMs(record) };
}

/** The only code that changes the database. It keeps usage counts and the indices in step with the records. */
export class StoreWriter {
  /** Changes to usage counts and to the hash tree in the open transaction. */
  private readonly growth = new Map<string, number>();
  private tree: TreeUpdate;

  constructor(
    private readonly database: Database,
    private readonly clock: HybridClock,
  ) {
    this.tree = new TreeUpdate(database);
  }

  get idLease(): number {
    return readNumber(this.database, ID_LEASE_KEY);
  }

  /** Commits all of `groups` to the disk, or throws and commits none. Returns the deltas that other nodes need. */
  commit(groups: readonly WriteGroup[]): PlasmaEntry[] {
    const deltas: PlasmaEntry[] = [];
    this.transact(() => {
      for (const { site, spark, plasma, idLease } of groups) {
        for (const [key, record] of spark) {
          this.update({ store: "spark", site, key }, () => (record ? encodeSpark(record) : undefined));
        }
        for (const [key, change] of plasma) {
          this.updatePlasma({ store: "plasma", site, key }, (record) => {
            const delta = deltaOf(record, change, this.clock);
            deltas.push([recordKey("plasma", site, key), encodePlasma(delta)]);
            return merge(record, delta);
          });
        }
        if (idLease > 0) this.raise(ID_LEASE_KEY, idLease);
      }
    });
    return deltas;
  }

  /** Merges other nodes' records or deltas. Quotas do not apply, since every node must end up with the same. */
  absorb(entries: readonly PlasmaEntry[]): void {
    this.transact(() => {
      for (const [key, encoded] of entries) {
        this.updatePlasma(parseRecordKey(key), (record) => {
          const merged = merge(record, decodePlasma(encoded));
          const dueMs = tombstoneDueMs(merged);
          // A peer whose clock is a little behind offers what was collected a moment ago.
          const collected = record === EMPTY_RECORD && dueMs > 0 && dueMs <= this.clock.wallMs();
          return collected ? EMPTY_RECORD : merged;
        });
      }
    });
  }

  /** Removes up to `EXPIRY_BATCH` expired spark keys and old plasma tombstones. Returns how many. */
  removeExpired(): number {
    const range = { start: expiryKey(0, ""), end: expiryKey(this.clock.wallMs() + 1, ""), limit: EXPIRY_BATCH };
    const due = [...this.database.getKeys(range)];
    if (due.length === 0) return 0;
    this.transact(() => {
      for (const entry of due) {
        const id = parseRecordKey(recordOfExpiry(entry));
        const { dueMs } = this.update(id, () => undefined);
        if (id.store === "plasma") this.raise(COLLECTED_KEY, dueMs - TOMBSTONE_HORIZON_MS);
      }
    });
    return due.length;
  }

  /** Drops plasma writes older than `timeMs` from one batch of keys. Returns where to go on, until it is done. */
  forgetBefore(timeMs: number, from: string = PLASMA_PREFIX): string | undefined {
    const keys = [...this.database.getKeys({ ...under(PLASMA_PREFIX), start: from, limit: EXPIRY_BATCH + 1 })];
    this.transact(() => {
      for (const key of keys.slice(0, EXPIRY_BATCH)) {
        this.updatePlasma(parseRecordKey(key), (record) => writtenSince(record, timeMs * TICKS_PER_MS));
      }
    });
    return keys[EXPIRY_BATCH];
  }

  /**
   * Makes the catalog lose to that of a fleet that this node joins: its deletes are dropped, and its records backdated
   * to before any real time, the further the later the join.
   */
  yieldCatalog(): void {
    const keys = [...this.database.getKeys(under(CATALOG_PREFIX))];
    const time = BACKDATED_FROM - this.clock.wallMs();
    this.transact(() => {
      for (const key of keys) {
        this.updatePlasma(parseRecordKey(key), ({ register }) =>
          register?.value ? { register: { ...register, time }, shares: [] } : EMPTY_RECORD,
        );
      }
    });
  }

  private transact(change: () => void): void {
    this.growth.clear();
    this.tree = new TreeUpdate(this.database);
    this.database.transactionSync(() => {
      change();
      this.tree.finish();
      for (const [key, bytes] of this.growth) {
        if (bytes !== 0) writeNumber(this.database, key, readNumber(this.database, key) + bytes);
      }
    });
    this.database.resetReadTxn();
  }

  private raise(key: string, value: number): void {
    if (value > readNumber(this.database, key)) writeNumber(this.database, key, value);
  }

  private updatePlasma(id: RecordId, change: (record: PlasmaRecord) => PlasmaRecord): void {
    this.update(id, (stored) => {
      const record = change(stored ? decodePlasma(stored) : EMPTY_RECORD);
      return record.register || record.shares.length > 0 ? encodePlasma(record) : undefined;
    });
  }

  /** Returns the footprint that the record had. */
  private update(id: RecordId, replace: (stored: Uint8Array | undefined) => Uint8Array | undefined): Footprint {
    const key = recordKey(id.store, id.site, id.key);
    const stored = this.database.get(key);
    const replacement = replace(stored);
    const before = footprintOf(id, stored);
    if (stored && replacement ? Buffer.compare(stored, replacement) === 0 : stored === replacement) return before;

    if (replacement) this.database.putSync(key, replacement);
    else this.database.removeSync(key);
    if (id.store === "plasma") this.tree.replace(key, replacement);
    const after = footprintOf(id, replacement);
    if (before.dueMs !== after.dueMs) {
      if (before.dueMs > 0) this.database.removeSync(expiryKey(before.dueMs, key));
      if (after.dueMs > 0) this.database.putSync(expiryKey(after.dueMs, key), new Uint8Array(0));
    }
    const usage = usageKey(id.store, id.site);
    this.growth.set(usage, (this.growth.get(usage) ?? 0) + after.size - before.size);
    return before;
  }
}
