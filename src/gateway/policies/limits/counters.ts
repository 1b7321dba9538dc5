/** The counters of one rate limit, in memory that all gateway threads share. The caller holds the lock. */

/** Counters of one limit. Further keys share the overflow's. */
export const MAX_COUNTERS = 100_000;
/** A key has one character for each byte, and is at most this long. */
export const MAX_KEY_LENGTH = 43;
const OVERFLOW_COUNTERS = 65_536;

/** An entry is two doubles, two integers, and its key behind the key's length. */
const ENTRY_BYTES = 72;
const Entry = { endsAt: 0, count: 1, next: 4, hash: 5, key: 24 } as const;
const Header = { first: 0, size: 1, seed: 2, bytes: 16 } as const;

export interface Counter {
  count: number;
  endsAt: number;
}

export function isCounterKey(key: string): boolean {
  return key.length <= MAX_KEY_LENGTH && !/[\u0100-\uffff]/.test(key);
}

function bucketsFor(capacity: number): number {
  return 2 ** Math.ceil(Math.log2(capacity + 1));
}

/** A hash table of fixed size. Its entries lie in a ring in the order of their opening, so the first is the next to end. */
class CounterTable {
  private readonly header: Int32Array;
  /** Each holds the first entry of its chain plus one, so that zeroed memory is an empty table. */
  private readonly buckets: Int32Array;
  readonly doubles: Float64Array;
  private readonly integers: Int32Array;
  private readonly bytes: Uint8Array;

  constructor(
    memory: SharedArrayBuffer,
    offset: number,
    private readonly capacity: number,
  ) {
    this.header = new Int32Array(memory, offset, Header.bytes / 4);
    this.buckets = new Int32Array(memory, offset + Header.bytes, bucketsFor(capacity));
    const entries = offset + Header.bytes + this.buckets.byteLength;
    this.doubles = new Float64Array(memory, entries);
    this.integers = new Int32Array(memory, entries);
    this.bytes = new Uint8Array(memory, entries);
    // Clients choose the keys, and must not be able to work out which ones collide.
    Atomics.compareExchange(this.header, Header.seed, 0, (crypto.getRandomValues(new Int32Array(1))[0] as number) | 1);
  }

  static byteLength(capacity: number): number {
    return Header.bytes + 4 * bucketsFor(capacity) + ENTRY_BYTES * capacity;
  }

  get size(): number {
    return this.header[Header.size] as number;
  }

  hashOf(key: string): number {
    let hash = this.header[Header.seed] as number;
    for (let i = 0; i < key.length; i++) {
      hash = Math.imul(hash ^ key.charCodeAt(i), 0x2c1b3c6d);
      hash = Math.imul(hash ^ (hash >>> 15), 0x297a2d39);
      hash ^= hash >>> 13;
    }
    return hash;
  }

  /** The index in `doubles` of the key's entry, or -1. */
  find(key: string, hash: number): number {
    let entry = (this.buckets[hash & (this.buckets.length - 1)] as number) - 1;
    for (; entry >= 0; entry = (this.integers[(entry * ENTRY_BYTES) / 4 + Entry.next] as number) - 1) {
      const start = entry * ENTRY_BYTES + Entry.key;
      let isSame = this.bytes[start] === key.length;
      for (let i = 0; isSame && i < key.length; i++) isSame = this.bytes[start + 1 + i] === key.charCodeAt(i);
      if (isSame) return (entry * ENTRY_BYTES) / 8;
    }
    return -1;
  }

  /** As `find`, for a key that is not there. It is -1 if the table is full. */
  insert(key: string, hash: number): number {
    if (this.size === this.capacity) return -1;
    const entry = ((this.header[Header.first] as number) + this.size) % this.capacity;
    const [start, bucket] = [entry * ENTRY_BYTES, hash & (this.buckets.length - 1)];
    this.bytes[start + Entry.key] = key.length;
    for (let i = 0; i < key.length; i++) this.bytes[start + Entry.key + 1 + i] = key.charCodeAt(i);
    this.integers[start / 4 + Entry.hash] = hash;
    this.integers[start / 4 + Entry.next] = this.buckets[bucket] as number;
    this.header[Header.size] = this.size + 1;
    this.buckets[bucket] = entry + 1;
    return start / 8;
  }

  /** Removes the entries at the start of the ring that have ended. */
  sweep(now: number): void {
    const { header, buckets, integers } = this;
    while (this.size > 0) {
      const entry = header[Header.first] as number;
      if ((this.doubles[(entry * ENTRY_BYTES) / 8 + Entry.endsAt] as number) > now) return;
      // The oldest entry is the last of its chain.
      let links = buckets;
      let link = (integers[(entry * ENTRY_BYTES) / 4 + Entry.hash] as number) & (buckets.length - 1);
      while (links[link] !== entry + 1 && links[link] !== 0) {
        link = (((links[link] as number) - 1) * ENTRY_BYTES) / 4 + Entry.next;
        links = integers;
      }
      links[link] = 0;
      header[Header.size] = this.size - 1;
      // An empty table starts over, so that a quiet limit never touches the rest of its memory.
      header[Header.first] = this.size === 0 ? 0 : (entry + 1) % this.capacity;
    }
  }
}

/**
 * Fixed windows of one length. Once the table is full, a key counts in one of 65,536 shared counters: a flood of keys
 * may get an innocent one limited, but never resets a counter or lets a request through uncounted.
 */
export class Counters {
  private readonly own: CounterTable;
  /** Pairs of an end and a count. Behind them is the end of the last one that was opened. */
  private readonly overflow: Float64Array;

  /** `aligned` windows start on multiples of their length, and others at their first request. */
  constructor(
    private readonly windowMs: number,
    private readonly aligned: boolean,
    capacity: number,
    memory: SharedArrayBuffer = new SharedArrayBuffer(Counters.byteLength(capacity)),
  ) {
    this.overflow = new Float64Array(memory, 0, 2 * OVERFLOW_COUNTERS + 1);
    this.own = new CounterTable(memory, this.overflow.byteLength, capacity);
  }

  /** Memory that is never written to takes none of the host's. */
  static byteLength(capacity: number): number {
    return 8 * (2 * OVERFLOW_COUNTERS + 1) + CounterTable.byteLength(capacity);
  }

  /** The open window of `key`, if it has one. */
  find(key: string, now: number): Counter | undefined {
    return this.count(key, now, 0, false);
  }

  add(key: string, now: number, count: number): Counter {
    return this.count(key, now, count, true) as Counter;
  }

  private count(key: string, now: number, amount: number, opens: boolean): Counter | undefined {
    const { own, overflow } = this;
    const hash = own.hashOf(key);
    const sharedAt = 2 * ((hash >>> 16) % OVERFLOW_COUNTERS);
    let cells = own.doubles;
    let at = own.find(key, hash);
    if (at < 0 || (cells[at + Entry.endsAt] as number) <= now) {
      const isShared = (overflow[2 * OVERFLOW_COUNTERS] as number) > now && (overflow[sharedAt] as number) > now;
      if (!isShared && !opens) return undefined;
      at = isShared ? -1 : this.entryFor(key, hash, now);
      if (at < 0) [cells, at] = [overflow, sharedAt];
      if (!isShared) {
        const endsAt = now + this.windowMs - (this.aligned ? now % this.windowMs : 0);
        cells[at + Entry.endsAt] = endsAt;
        cells[at + Entry.count] = 0;
        if (cells === overflow) overflow[2 * OVERFLOW_COUNTERS] = endsAt;
      }
    }
    const count = (cells[at + Entry.count] as number) + amount;
    cells[at + Entry.count] = count;
    return { count, endsAt: cells[at + Entry.endsAt] as number };
  }

  /** An entry that has ended outlasts the sweep only if the clock has been set back, and is then used again. */
  private entryFor(key: string, hash: number, now: number): number {
    this.own.sweep(now);
    const at = this.own.find(key, hash);
    return at >= 0 ? at : this.own.insert(key, hash);
  }
}
