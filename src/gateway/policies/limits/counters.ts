import { hash } from "node:crypto";

/** Counters of one limit. Further keys share the overflow's. */
const MAX_COUNTERS = 100_000;
const SWEEP_INTERVAL_MS = 1000;

export interface Counter {
  count: number;
  endsAt: number;
}

/**
 * Fixed windows of one length. Once the table is full, a key counts in one of 65,536 shared counters: a flood of keys
 * may get an innocent one limited, but never resets a counter or lets a request through uncounted.
 */
export class Counters {
  /** Windows are added as they open, so the first is the next to end. */
  private readonly own = new Map<string, Counter>();
  private readonly overflow = new Map<string, Counter>();
  private sweptAt = 0;

  /** `aligned` windows start on multiples of their length, and others at their first request. */
  constructor(
    private readonly windowMs: number,
    private readonly aligned: boolean,
    private readonly capacity: number = MAX_COUNTERS,
  ) {}

  /** The open window of `key`, if it has one. */
  find(key: string, now: number): Counter | undefined {
    const own = this.own.get(key);
    if (own && own.endsAt > now) return own;
    const shared = this.overflow.size > 0 ? this.overflow.get(bucketOf(key)) : undefined;
    return shared && shared.endsAt > now ? shared : undefined;
  }

  add(key: string, now: number, count: number): Counter {
    const counter = this.find(key, now) ?? this.open(key, now);
    counter.count += count;
    return counter;
  }

  private open(key: string, now: number): Counter {
    if (Math.abs(now - this.sweptAt) >= SWEEP_INTERVAL_MS) this.sweep(now);
    const counter = { count: 0, endsAt: now + this.windowMs - (this.aligned ? now % this.windowMs : 0) };
    this.own.delete(key);
    const [table, name] = this.own.size < this.capacity ? [this.own, key] : [this.overflow, bucketOf(key)];
    table.delete(name);
    table.set(name, counter);
    return counter;
  }

  private sweep(now: number): void {
    this.sweptAt = now;
    for (const table of [this.own, this.overflow]) {
      for (const [key, { endsAt }] of table) {
        if (endsAt > now) break;
        table.delete(key);
      }
    }
  }
}

function bucketOf(key: string): string {
  return hash("sha256", key).slice(0, 4);
}
