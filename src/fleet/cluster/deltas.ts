import { messageOf } from "../../base/errors.ts";
import { type Histogram, newHistogram, observe } from "../../base/telemetry/metrics.ts";
import { TICKS_PER_MS } from "../../stores/clock.ts";
import type { Tally } from "../../stores/peers.ts";
import { decodePlasma, encodePlasma } from "../../stores/plasma-codec.ts";
import { latestTime, merge } from "../../stores/plasma-record.ts";
import type { PlasmaEntry } from "../../stores/protocol.ts";
import type { Cancel } from "./environment.ts";
import type { FleetContext } from "./membership.ts";
import { encodeMessage, type Gossip, MAX_ENTRIES, MAX_TALLIES } from "./protocol.ts";
import type { Replica } from "./replica.ts";

/** Each writer waits this long for every member that is writing, which caps the whole fleet at 200 messages a second. */
const PAUSE_PER_WRITER_MS = 5;
const WRITER_MEMORY_MS = 10_000;
/** A message ends with the delta that reaches this size, and a larger delta is left to repair. */
const BATCH_BYTES = 256 * 1024;
/** What may wait to be sent, and what may wait to be merged. Repair makes up for what is dropped past either. */
const MAX_OUTGOING_BYTES = 1024 * 1024;
const MAX_INCOMING_BYTES = 16 * 1024 * 1024;

function sizeOf([key, encoded]: PlasmaEntry): number {
  return key.length + encoded.length;
}

/** The fast path of replication: this node's writes go out in batches, and the others' are merged in batches. */
export class Deltas {
  /** The age of the oldest write in each batch that arrives. */
  readonly lag: Histogram = newHistogram();
  /** Writes to one key while it waits are merged into one delta. */
  private readonly outgoing = new Map<string, Uint8Array>();
  private outgoingBytes = 0;
  private readonly tallies = new Map<string, Tally>();
  private pause: Cancel | undefined;
  private readonly writers = new Map<string, number>();
  private incoming: PlasmaEntry[] = [];
  private incomingBytes = 0;
  private merging = false;

  constructor(
    private readonly context: FleetContext,
    private readonly replica: Replica,
  ) {}

  send(deltas: readonly PlasmaEntry[]): void {
    for (const entry of deltas) {
      const [key, delta] = entry;
      const waiting = this.outgoing.get(key);
      if (sizeOf(entry) > BATCH_BYTES || (!waiting && this.outgoingBytes > MAX_OUTGOING_BYTES)) continue;
      const merged = waiting ? encodePlasma(merge(decodePlasma(waiting), decodePlasma(delta))) : delta;
      this.outgoingBytes += merged.length + (waiting ? -waiting.length : key.length);
      this.outgoing.set(key, merged);
    }
    if (!this.pause) this.flush();
  }

  /** They travel with the writes, but are never repaired: one that is lost lets that many more requests through. */
  sendTallies(tallies: readonly Tally[]): void {
    for (const tally of tallies) {
      const key = tally.slice(0, 3).join("/");
      const waiting = this.tallies.get(key);
      if (waiting) waiting[3] += tally[3];
      else if (this.tallies.size < MAX_TALLIES) this.tallies.set(key, tally);
    }
    if (!this.pause) this.flush();
  }

  receive(deltas: readonly PlasmaEntry[], tallies: Tally[], writer: string): void {
    this.writers.set(writer, this.context.scheduler.steadyMs());
    if (tallies.length > 0) this.context.onTallies(tallies);
    if (this.incomingBytes > MAX_INCOMING_BYTES) return;
    const screened = this.replica.screen(deltas, writer);
    // A batch is in the order of writing.
    const oldest = screened[0] && latestTime(decodePlasma(screened[0][1])) / TICKS_PER_MS;
    if (oldest) observe(this.lag, Math.max(0, this.context.scheduler.wallMs() - oldest));
    for (const entry of screened) {
      this.incoming.push(entry);
      this.incomingBytes += sizeOf(entry);
    }
    if (!this.merging) void this.mergeIncoming();
  }

  /** Sends what waits, and holds the next batch back for a moment. */
  flush(): void {
    this.pause?.();
    this.pause = undefined;
    if (this.outgoing.size + this.tallies.size === 0) return;
    const { transport, scheduler } = this.context;
    while (this.outgoing.size + this.tallies.size > 0) {
      const gossip: Gossip = { from: transport.id, deltas: this.takeBatch() };
      if (this.tallies.size > 0) gossip.tallies = [...this.tallies.values()];
      this.tallies.clear();
      transport.publish(encodeMessage(gossip));
    }
    this.outgoingBytes = 0;
    for (const [writer, at] of this.writers)
      if (at < scheduler.steadyMs() - WRITER_MEMORY_MS) this.writers.delete(writer);
    this.pause = scheduler.after(PAUSE_PER_WRITER_MS * (this.writers.size + 1), () => this.flush());
  }

  private takeBatch(): PlasmaEntry[] {
    const batch: PlasmaEntry[] = [];
    let bytes = 0;
    for (const entry of this.outgoing) {
      this.outgoing.delete(entry[0]);
      bytes += sizeOf(entry);
      if (batch.push(entry) >= MAX_ENTRIES || bytes >= BATCH_BYTES) break;
    }
    return batch;
  }

  private async mergeIncoming(): Promise<void> {
    this.merging = true;
    while (this.incoming.length > 0) {
      const entries = this.incoming.splice(0, MAX_ENTRIES);
      for (const entry of entries) this.incomingBytes -= sizeOf(entry);
      await this.replica.absorb(entries).catch((error) => {
        this.context.log.throttled("absorb", "error", `cannot store other members' writes: ${messageOf(error)}`);
      });
    }
    this.merging = false;
  }
}
