import { Buffer } from "node:buffer";
import { REPLICA_BYTES } from "./plasma-codec.ts";
import type { Clock } from "./plasma-record.ts";

/** A time is wall-clock milliseconds times this, plus a logical count. It stays an exact double until 2255. */
export const TICKS_PER_MS = 1000;

/** How far ahead of a node's own clock a write from another may be before it is held back. */
export const MAX_CLOCK_LEAD_MS = 60_000;

/** A hybrid logical clock: it follows the wall clock, but does not repeat itself or run backward with it. */
export class HybridClock implements Clock {
  private last = 0;

  constructor(
    readonly wallMs: () => number = Date.now,
    readonly replica: string = Buffer.from(crypto.getRandomValues(new Uint8Array(REPLICA_BYTES))).toString("hex"),
  ) {}

  next(after: number): number {
    const wall = this.wallMs() * TICKS_PER_MS;
    // Once a clock that was far ahead is corrected, only the keys that it wrote stay ahead.
    if (this.last > wall + MAX_CLOCK_LEAD_MS * TICKS_PER_MS) this.last = 0;
    this.last = Math.max(wall, this.last + 1, after + 1);
    return this.last;
  }
}
