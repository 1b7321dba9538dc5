import { Buffer } from "node:buffer";
import { REPLICA_BYTES } from "./plasma-codec.ts";
import type { Clock } from "./plasma-record.ts";

/** A time is wall-clock milliseconds times this, plus a logical count. It stays an exact double until 2255. */
export const TICKS_PER_MS = 1000;

/** A hybrid logical clock: it follows the wall clock, but never repeats itself or runs backward. */
export class HybridClock implements Clock {
  private last = 0;

  constructor(
    readonly wallMs: () => number = Date.now,
    readonly replica: string = Buffer.from(crypto.getRandomValues(new Uint8Array(REPLICA_BYTES))).toString("hex"),
  ) {}

  next(after: number): number {
    this.last = Math.max(this.wallMs() * TICKS_PER_MS, this.last + 1, after + 1);
    return this.last;
  }
}
