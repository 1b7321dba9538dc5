/**
 * The CRDT behind one plasma key: a last-writer-wins register beside a counter made of single-writer shares.
 * Times are readings of a hybrid logical clock. A replica is one run of one node, so a node restored from an old
 * copy of its data never writes again to a share whose later states it has forgotten.
 */

export interface Register {
  time: number;
  replica: string;
  /** Null after a delete. */
  value: Uint8Array | null;
}

/** One state of a share: its running sum at a time. Sums wrap at 64 bits, which leaves their differences exact. */
export interface Tally {
  time: number;
  sum: bigint;
}

export interface Share {
  replica: string;
  /** With `replica`, its identity. A replica that counts again after its share was collected opens a new one. */
  opened: number;
  counted: Tally;
  /** The latest state that a set or delete has seen. Only what was counted after it is part of the total. */
  cleared: Tally;
}

export interface PlasmaRecord {
  register: Register | undefined;
  /** Sorted by identity. */
  shares: Share[];
}

/** What a guest reads: bytes, a counter's total, or null for a deleted key. */
export type PlasmaValue = Uint8Array | bigint | null;

/** What one group of writes does to a key: first the assignment, if any, then the addition, if any. */
export interface PlasmaChange {
  assign: Uint8Array | null | undefined;
  add: bigint | undefined;
}

/** How long a deleted key is remembered, so that older writes to it stay undone. */
export const TOMBSTONE_HORIZON_MS = 7 * 24 * 60 * 60 * 1000;

export const EMPTY_RECORD: PlasmaRecord = { register: undefined, shares: [] };
const NOTHING: Tally = { time: 0, sum: 0n };

function isLive({ counted, cleared }: Share): boolean {
  return counted.time > cleared.time;
}

/** A value hides increments that were concurrent with it, as if they had been refused or overwritten. */
export function readValue({ register, shares }: PlasmaRecord): PlasmaValue {
  if (register?.value) return register.value;
  let total: bigint | null = null;
  for (const share of shares) {
    if (isLive(share)) total = (total ?? 0n) + share.counted.sum - share.cleared.sum;
  }
  return total === null ? null : BigInt.asIntN(64, total);
}

/** What `readValue` will give once `change` is applied to a record that reads as `value`. */
export function valueAfter(value: PlasmaValue, { assign, add }: PlasmaChange): PlasmaValue {
  const base = assign === undefined ? value : assign;
  return add === undefined || base instanceof Uint8Array ? base : BigInt.asIntN(64, (base ?? 0n) + add);
}

export function valueBytes(value: PlasmaValue): number {
  return typeof value === "bigint" ? 8 : (value?.length ?? 0);
}

/** A counter reads as its total in eight little-endian bytes. */
export function readableBytes(value: Uint8Array | bigint): Uint8Array {
  if (typeof value !== "bigint") return value;
  const total = new Uint8Array(8);
  new DataView(total.buffer).setBigInt64(0, value, true);
  return total;
}

export function latestTime({ register, shares }: PlasmaRecord): number {
  return shares.reduce((latest, share) => Math.max(latest, share.counted.time), register?.time ?? 0);
}

/** What is left of a record without the writes before `time`. A set or delete since then keeps what it cleared. */
export function writtenSince(record: PlasmaRecord, time: number): PlasmaRecord {
  if (record.register && record.register.time >= time) return record;
  return { register: undefined, shares: record.shares.filter(({ counted }) => counted.time >= time) };
}

/** Hands out times for one replica. Each is later than `after`. */
export interface Clock {
  readonly replica: string;
  next(after: number): number;
}

/** The part of a record that carries `change`. Merging it into `record`, here or on any node, applies the change. */
export function deltaOf(record: PlasmaRecord, { assign, add }: PlasmaChange, clock: Clock): PlasmaRecord {
  const { replica } = clock;
  let delta = EMPTY_RECORD;
  if (assign !== undefined) {
    delta = {
      register: { time: clock.next(latestTime(record)), replica, value: assign },
      shares: record.shares.map((share) => ({ ...share, cleared: share.counted })),
    };
  }
  if (add !== undefined) {
    const time = clock.next(latestTime(record));
    const own = record.shares.findLast((share) => share.replica === replica);
    const counted = { time, sum: BigInt.asIntN(64, (own?.counted.sum ?? 0n) + add) };
    const share = { replica, opened: own?.opened ?? time, counted, cleared: own?.cleared ?? NOTHING };
    delta = merge(delta, { register: undefined, shares: [share] });
  }
  return delta;
}

/** Commutative, associative and idempotent. */
export function merge(a: PlasmaRecord, b: PlasmaRecord): PlasmaRecord {
  const shares: Share[] = [];
  for (const share of [...a.shares, ...b.shares].sort(compareShares)) {
    const twin = shares.at(-1);
    if (twin === undefined || compareShares(twin, share) !== 0) shares.push(share);
    else {
      const [counted, cleared] = [later(twin.counted, share.counted), later(twin.cleared, share.cleared)];
      shares[shares.length - 1] = { ...twin, counted, cleared };
    }
  }
  return { register: laterRegister(a.register, b.register), shares };
}

function compareShares(a: Share, b: Share): number {
  return a.replica === b.replica ? a.opened - b.opened : a.replica < b.replica ? -1 : 1;
}

function later(a: Tally, b: Tally): Tally {
  return a.time > b.time || (a.time === b.time && a.sum >= b.sum) ? a : b;
}

function laterRegister(a: Register | undefined, b: Register | undefined): Register | undefined {
  if (a === undefined || b === undefined) return a ?? b;
  return a.time > b.time || (a.time === b.time && a.replica >= b.replica) ? a : b;
}
