import { setImmediate } from "node:timers";
import { type Database, openDatabase, readNumber } from "./database.ts";
import { entrySize, recordKey, type StoreName, startingWith, usageKey } from "./keys.ts";
import { decodePlasma } from "./plasma-codec.ts";
import { type PlasmaChange, type PlasmaValue, readValue, valueAfter, valueBytes } from "./plasma-record.ts";
import type { CommitResult, StoreLink, WriteGroup } from "./protocol.ts";
import { LEASE_MS, Snowflakes } from "./snowflake.ts";
import { decodeSpark, type SparkRecord } from "./spark-record.ts";

/** With this much uncommitted, the Worker starts no further invocation until a commit ends. */
const MAX_OPEN_BYTES = 16 * 1024 * 1024;

/** Writes that will commit together. */
export class Group {
  readonly spark = new Map<string, SparkRecord | null>();
  readonly plasma = new Map<string, { change: PlasmaChange; value: PlasmaValue }>();
  readonly growth: Record<StoreName, number> = { spark: 0, plasma: 0 };
  idLease = 0;
  bytes = 0;
  failed = false;
  private readonly result = Promise.withResolvers<CommitResult>();
  readonly committed: Promise<CommitResult> = this.result.promise;

  constructor(private readonly sequence: number) {}

  settle(result: CommitResult): void {
    this.failed = result.failure !== undefined;
    this.result.resolve(result);
  }

  /** A later commit vouches for those before it, unless one of them has already failed. */
  holdBack(gate: Gate): void {
    if (!gate.group || (!gate.group.failed && gate.group.sequence < this.sequence)) gate.group = this;
  }
}

/** The last group that an invocation has written to or read from. Its output waits for that commit. */
export interface Gate {
  group: Group | undefined;
}

/**
 * One Worker's view of one site's stores: the database, under the group being committed, under the group being filled.
 * Only one group is in flight, so for every key outside it the database is known to be current.
 */
export class StoreSession {
  readonly database: Database;
  private readonly snowflakes: Snowflakes;
  private open: Group | undefined;
  private inFlight: Group | undefined;
  private groups = 0;
  /** Usage with pending writes included, held for as long as there are any. */
  private readonly usage = new Map<StoreName, number>();

  constructor(
    private readonly link: StoreLink,
    private readonly site: string,
  ) {
    this.database = openDatabase(link.directory, "read");
    this.snowflakes = new Snowflakes(link.snowflakes);
    link.port.onmessage = ({ data }: MessageEvent<CommitResult>) => this.finishCommit(data);
  }

  /** Set while too much is uncommitted. It settles when that may have changed. */
  get congestion(): Promise<unknown> | undefined {
    return this.open && this.open.bytes > MAX_OPEN_BYTES ? (this.inFlight ?? this.open).committed : undefined;
  }

  /** Makes everything that other threads have committed visible. */
  refresh(): void {
    this.database.resetReadTxn();
  }

  /** The record, expired or not. */
  readSpark(key: string, gate: Gate): SparkRecord | undefined {
    const group = this.holder("spark", key, gate);
    if (group) return group.spark.get(key) ?? undefined;
    const stored = this.database.get(recordKey("spark", this.site, key));
    return stored && decodeSpark(stored);
  }

  /** Null for a deleted key, undefined for one that is unknown. */
  readPlasma(key: string, gate: Gate): PlasmaValue | undefined {
    const group = this.holder("plasma", key, gate);
    return group ? group.plasma.get(key)?.value : this.committedPlasma(key);
  }

  /** Returns false, and changes nothing, if the site would grow past `quota`. */
  writeSpark(key: string, record: SparkRecord | null, quota: number, gate: Gate): boolean {
    const before = this.readSpark(key, gate);
    if (!before && !record) return true;
    const size = record ? entrySize(key, record.value.length) : 0;
    const group = this.reserve("spark", before ? entrySize(key, before.value.length) : 0, size, quota, gate);
    group?.spark.set(key, record);
    return group !== undefined;
  }

  /** Returns false, and changes nothing, if the site would grow past `quota`. */
  writePlasma(key: string, change: PlasmaChange, quota: number, gate: Gate): boolean {
    const before = this.readPlasma(key, gate);
    const value = valueAfter(before ?? null, change);
    const sizeBefore = before === undefined ? 0 : entrySize(key, valueBytes(before));
    const group = this.reserve("plasma", sizeBefore, entrySize(key, valueBytes(value)), quota, gate);
    if (!group) return false;
    const earlier = change.assign === undefined ? group.plasma.get(key)?.change : undefined;
    const combined = earlier ? { assign: earlier.assign, add: (earlier.add ?? 0n) + (change.add ?? 0n) } : change;
    group.plasma.set(key, { change: combined, value });
    return true;
  }

  /** Every key under `prefix` with a record or a pending write, in no particular order. Some are expired or deleted. */
  *candidateKeys(store: StoreName, prefix = ""): Generator<string> {
    const pending = new Set([...(this.inFlight?.[store].keys() ?? []), ...(this.open?.[store].keys() ?? [])]);
    yield* pending.values().filter((key) => key.startsWith(prefix));
    const root = recordKey(store, this.site, "");
    for (const stored of this.database.getKeys(startingWith(root + prefix))) {
      const key = stored.slice(root.length);
      if (!pending.has(key)) yield key;
    }
  }

  nextSnowflake(gate: Gate): bigint {
    const { id, timeMs } = this.snowflakes.next(Date.now());
    if (timeMs > this.snowflakes.leasedUntil) this.join(gate).idLease = timeMs + LEASE_MS;
    return id;
  }

  async close(): Promise<void> {
    await (this.open ?? this.inFlight)?.committed;
    this.link.port.close();
    await this.database.close();
  }

  private committedPlasma(key: string): PlasmaValue | undefined {
    const stored = this.database.get(recordKey("plasma", this.site, key));
    return stored && readValue(decodePlasma(stored));
  }

  /** The pending group that has the latest state of `key`. Whoever reads from it depends on its commit. */
  private holder(store: StoreName, key: string, gate: Gate): Group | undefined {
    const group = this.open?.[store].has(key) ? this.open : this.inFlight?.[store].has(key) ? this.inFlight : undefined;
    group?.holdBack(gate);
    return group;
  }

  private reserve(store: StoreName, before: number, after: number, quota: number, gate: Gate): Group | undefined {
    const growth = after - before;
    const pending = this.open?.growth[store] ?? 0;
    const used = this.usage.get(store) ?? readNumber(this.database, usageKey(store, this.site)) + pending;
    if (growth > 0 && used + growth > quota) return undefined;
    this.usage.set(store, used + growth);
    const group = this.join(gate);
    group.growth[store] += growth;
    group.bytes += after;
    return group;
  }

  private join(gate: Gate): Group {
    if (!this.open) {
      this.open = new Group(++this.groups);
      // The rest of this turn's invocations share the commit.
      if (!this.inFlight) setImmediate(() => this.send());
    }
    this.open.holdBack(gate);
    return this.open;
  }

  private send(): void {
    const group = this.open;
    if (!group || this.inFlight) return;
    for (const store of ["spark", "plasma"] as const) {
      // While the group is in flight, the stored count may or may not include it.
      if (this.usage.has(store) || group.growth[store] === 0) continue;
      this.usage.set(store, readNumber(this.database, usageKey(store, this.site)) + group.growth[store]);
    }
    this.open = undefined;
    this.inFlight = group;
    const plasma: WriteGroup["plasma"] = Array.from(group.plasma, ([key, { change }]) => [key, change]);
    const message: WriteGroup = { site: this.site, spark: [...group.spark], plasma, idLease: group.idLease };
    this.link.port.postMessage(message);
  }

  private finishCommit(result: CommitResult): void {
    this.inFlight?.settle(result);
    this.inFlight = undefined;
    this.usage.clear();
    this.refresh();
    if (result.failure !== undefined) {
      // The open group may build on what was just lost.
      this.open?.settle(result);
      this.open = undefined;
    }
    // A counter that is never idle would otherwise never show what others have added.
    for (const [key, pending] of this.open?.plasma ?? []) {
      pending.value = valueAfter(this.committedPlasma(key) ?? null, pending.change);
    }
    this.send();
  }
}
