import { setImmediate } from "node:timers";
import { expose } from "comlink";
import { messageOf } from "../base/errors.ts";
import { type Histogram, newHistogram, observe } from "../base/telemetry/metrics.ts";
import { StoreBrowser } from "./browser.ts";
import { type Claim, type ClaimResult, Claims } from "./claims.ts";
import { HybridClock } from "./clock.ts";
import { openDatabase } from "./database.ts";
import { CATALOG_PREFIX, NODE_SITE } from "./keys.ts";
import { ChangeSet, type NamedChange } from "./named/changes.ts";
import { namedSite } from "./named/layout.ts";
import { NamedStore } from "./named/reader.ts";
import {
  COMMIT_FAILURE,
  type CommitResult,
  type PlasmaEntry,
  type ReplicaWriter,
  type WriteGroup,
} from "./protocol.ts";
import { Snowflakes } from "./snowflake.ts";
import { EXPIRY_BATCH, StoreWriter } from "./writer.ts";

const EXPIRY_INTERVAL_MS = 1000;
/** Deltas that the cluster Worker has not taken yet. Further ones reach other nodes by repair. */
const MAX_UNREAD_DELTA_BYTES = 16 * 1024 * 1024;

/** The store Worker. It commits what every guest's Worker has sent since its last commit in one transaction. */
export class StoreServer extends StoreBrowser {
  private readonly commits = newHistogram();
  private readonly claims = new Claims(this);
  private failures = 0;
  private readonly writer: StoreWriter;
  private readonly snowflakes: Snowflakes;
  private readonly ports = new Map<number, MessagePort>();
  /** At most one group from each port, since a sender waits for its answer. */
  private waiting: { port: MessagePort; group: WriteGroup }[] = [];
  private subscriber: { id: number; listener: Parameters<ReplicaWriter["subscribe"]>[0]; unread: number } | undefined;
  private expiryTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    directory: string,
    snowflakes: SharedArrayBuffer,
    private readonly warn: (message: string) => void,
    private readonly onCatalogChange: () => void,
  ) {
    super(openDatabase(directory, "write"));
    this.writer = new StoreWriter(this.database, new HybridClock());
    this.snowflakes = new Snowflakes(snowflakes);
    this.snowflakes.resumeAfter(this.writer.idLease);
    this.scheduleExpiry(0);
  }

  attach(id: number, port: MessagePort): void {
    this.ports.set(id, port);
    port.onmessage = ({ data: group }: MessageEvent<WriteGroup>) => {
      if (this.waiting.push({ port, group }) === 1) setImmediate(() => this.commitWaiting());
    };
  }

  /** Serves a `ReplicaWriter` on `port`. */
  attachReplica(id: number, port: MessagePort): void {
    this.ports.set(id, port);
    const replica: ReplicaWriter = {
      subscribe: (listener) => {
        this.subscriber = { id, listener, unread: 0 };
      },
      absorb: (entries) => {
        this.writer.absorb(entries);
        if (entries.some(([key]) => key.startsWith(CATALOG_PREFIX))) this.onCatalogChange();
      },
      forgetBefore: (timeMs, from) => {
        const next = this.writer.forgetBefore(timeMs, from);
        if (next === undefined) this.onCatalogChange();
        return next;
      },
      yieldCatalog: () => this.writer.yieldCatalog(),
    };
    expose(replica, port);
  }

  detach(id: number): void {
    if (this.subscriber?.id === id) this.subscriber = undefined;
    this.ports.get(id)?.close();
    this.ports.delete(id);
  }

  /** Returns once the groups are on the disk. */
  write(...groups: WriteGroup[]): void {
    const startedAt = performance.now();
    try {
      void this.announce(this.writer.commit(groups));
    } catch (error) {
      this.failures++;
      throw Object.assign(new Error(messageOf(error)), { name: COMMIT_FAILURE });
    }
    observe(this.commits, performance.now() - startedAt);
  }

  /** All or none. Returns how many records changed, or why none did. */
  changeNamed(site: string, store: string, changes: NamedChange[], quota: number): number | string {
    const { writes, refusal, growth } = new ChangeSet(new NamedStore(this.database, site, store), changes);
    if (refusal !== undefined) return refusal;
    const [used = 0] = this.usage("plasma", [namedSite(site)]);
    if (growth > 0 && used + growth > quota)
      return "the site's named stores have reached plasma.quota_bytes; delete some keys, or raise it";
    const plasma: WriteGroup["plasma"] = Array.from(writes, ([key, assign]) => [key, { assign, add: undefined }]);
    this.write({ site: namedSite(site), spark: [], plasma, idLease: 0 });
    return writes.size;
  }

  claim(claim: Claim): Promise<ClaimResult> {
    return this.claims.claim(claim);
  }

  /** Made on first use, and kept so that a value has the same hash after a restart. */
  maskingKey(): Uint8Array {
    const stored = this.get("spark", NODE_SITE, "masking-key")?.value;
    if (stored instanceof Uint8Array) return new Uint8Array(stored);
    const value = crypto.getRandomValues(new Uint8Array(32));
    this.write({ site: NODE_SITE, spark: [["masking-key", { expiresAt: 0, value }]], plasma: [], idLease: 0 });
    return value;
  }

  statistics(): { commits: Histogram; failures: number } {
    return { commits: this.commits, failures: this.failures };
  }

  /** Writes the database as it is at one moment into `folder`, without holding up commits. */
  copyTo(folder: string): Promise<void> {
    return this.database.backup(folder, true);
  }

  async close(): Promise<void> {
    clearTimeout(this.expiryTimer);
    this.commitWaiting();
    for (const id of this.ports.keys()) this.detach(id);
    await this.database.close();
  }

  private commitWaiting(): void {
    const batch = this.waiting;
    if (batch.length === 0) return;
    this.waiting = [];
    const result: CommitResult = { failure: undefined };
    try {
      this.write(...batch.map(({ group }) => group));
      if (batch.some(({ group }) => group.idLease > 0)) this.snowflakes.leasedUntil = this.writer.idLease;
    } catch (error) {
      result.failure = messageOf(error);
    }
    for (const { port } of batch) port.postMessage(result);
  }

  private async announce(deltas: PlasmaEntry[]): Promise<void> {
    const { subscriber } = this;
    if (!subscriber || deltas.length === 0 || subscriber.unread > MAX_UNREAD_DELTA_BYTES) return;
    const bytes = deltas.reduce((total, [key, encoded]) => total + key.length + encoded.length, 0);
    subscriber.unread += bytes;
    await subscriber.listener(deltas);
    subscriber.unread -= bytes;
  }

  private scheduleExpiry(delayMs: number): void {
    this.expiryTimer = setTimeout(() => {
      let removed = 0;
      try {
        removed = this.writer.removeExpired();
      } catch (error) {
        this.warn(`cannot remove expired keys: ${messageOf(error)}`);
      }
      this.scheduleExpiry(removed === EXPIRY_BATCH ? 0 : EXPIRY_INTERVAL_MS);
    }, delayMs);
  }
}
