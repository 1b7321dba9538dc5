import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { MAX_CLOCK_LEAD_MS, TICKS_PER_MS } from "../../stores/clock.ts";
import { type Database, readNumber } from "../../stores/database.ts";
import { readIndex, readNode, SUM_BYTES } from "../../stores/hash-tree.ts";
import { COLLECTED_KEY, recordKey } from "../../stores/keys.ts";
import { decodeUntrusted } from "../../stores/plasma-codec.ts";
import { latestTime } from "../../stores/plasma-record.ts";
import type { PlasmaEntry } from "../../stores/protocol.ts";
import { decodeSpark, isExpired } from "../../stores/spark-record.ts";
import type { FleetContext } from "./membership.ts";
import { type Answer, MAX_ENTRIES, MAX_FINGERPRINTS, type Question, Refusal } from "./protocol.ts";

/** A page of records ends with the one that reaches this size. */
const PAGE_BYTES = 256 * 1024;
const MAX_PULL_BYTES = 8 * 1024 * 1024;

/** The node's stores: read here, and written by the store Worker. */
export interface ReplicaStore {
  database: Database;
  absorb(entries: PlasmaEntry[]): Promise<void>;
  /** Drops plasma writes before a time from one batch of keys. Returns where to go on, until it is done. */
  forgetBefore(timeMs: number, from: string | undefined): Promise<string | undefined>;
  /** Makes this node's deployments lose to those of the fleet that it joins. */
  yieldCatalog(): Promise<void>;
}

/** This node's data as its peers see it, and the checks on what they send. */
export class Replica {
  constructor(
    private readonly store: ReplicaStore,
    private readonly context: Pick<FleetContext, "scheduler" | "log">,
  ) {}

  /** Equal on two nodes when they have the same plasma. */
  get digest(): string {
    return hash("sha256", readNode(this.current, ""), "hex").slice(0, 16);
  }

  get collected(): number {
    return readNumber(this.current, COLLECTED_KEY);
  }

  treeNodes(prefixes: readonly string[]): Uint8Array[] {
    const database = this.current;
    return prefixes.map((prefix) => readNode(database, prefix));
  }

  /** Of the records below `prefixes`. Leaving some out only makes a peer send more than it need. */
  fingerprints(prefixes: readonly string[]): Uint8Array {
    const database = this.current;
    const found = prefixes.values().flatMap((prefix) => readIndex(database, prefix));
    return Buffer.concat([...found.take(MAX_FINGERPRINTS).map(({ fingerprint }) => fingerprint)]);
  }

  page({ prefixes, have, after }: Question<"records">): Answer<"records"> {
    const database = this.current;
    const hex = (bytes: Uint8Array): string => Buffer.from(bytes).toString("hex");
    const known = new Set(hex(have).match(new RegExp(`.{${2 * SUM_BYTES}}`, "g")));
    const entries: PlasmaEntry[] = [];
    let [bytes, scanned] = [0, 0];
    for (const prefix of prefixes.toSorted()) {
      for (const { position, recordKey: key, fingerprint } of readIndex(database, prefix, after)) {
        const stored = known.size > 0 && known.has(hex(fingerprint)) ? undefined : database.get(key);
        if (stored) entries.push([key, stored]);
        bytes += stored ? key.length + stored.length : 0;
        if (bytes >= PAGE_BYTES || ++scanned >= MAX_ENTRIES) return { entries, next: position };
      }
    }
    return { entries, next: null };
  }

  readSpark(site: string, keys: readonly string[]): Answer<"pull"> {
    const database = this.current;
    const now = this.context.scheduler.wallMs();
    const entries: Answer<"pull">["entries"] = [];
    let bytes = 0;
    for (const key of new Set(keys)) {
      const stored = database.get(recordKey("spark", site, key));
      const record = stored && decodeSpark(stored);
      if (!record || isExpired(record, now)) continue;
      bytes += record.value.length;
      if (bytes > MAX_PULL_BYTES) throw new Refusal("too-large", `the values take over ${MAX_PULL_BYTES} bytes`);
      // The time left, not the time of expiry, since the two nodes' clocks may differ.
      entries.push([key, record.expiresAt && record.expiresAt - now, record.value]);
    }
    return { entries };
  }

  /** Leaves out what is malformed, and what is from the future: repair offers that again once its time has come. */
  screen(entries: readonly PlasmaEntry[], member: string): PlasmaEntry[] {
    const { scheduler, log } = this.context;
    let [leadMs, malformed] = [0, 0];
    const passed = entries.filter(([, encoded]) => {
      const record = decodeUntrusted(encoded);
      if (!record) malformed++;
      const aheadMs = record ? latestTime(record) / TICKS_PER_MS - scheduler.wallMs() : 0;
      leadMs = Math.max(leadMs, aheadMs);
      return record !== undefined && aheadMs <= MAX_CLOCK_LEAD_MS;
    });
    if (malformed > 0) log.throttled("malformed", "error", "dropped malformed plasma records", { member, malformed });
    if (leadMs > MAX_CLOCK_LEAD_MS) {
      const message = "holding back plasma writes from the future; check that member's clock and this node's";
      log.throttled("future", "warn", message, { member, ahead_seconds: Math.round(leadMs / 1000) });
    }
    return passed;
  }

  absorb(screened: PlasmaEntry[]): Promise<void> {
    return screened.length > 0 ? this.store.absorb(screened) : Promise.resolve();
  }

  async forgetBefore(timeMs: number): Promise<void> {
    let from: string | undefined;
    do from = await this.store.forgetBefore(timeMs, from);
    while (from !== undefined);
  }

  yieldCatalog(): Promise<void> {
    return this.store.yieldCatalog();
  }

  private get current(): Database {
    this.store.database.resetReadTxn();
    return this.store.database;
  }
}
