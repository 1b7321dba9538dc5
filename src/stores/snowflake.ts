/** 1 January 2024. 41 bits of milliseconds last until 2093. */
const EPOCH_MS = 1_704_067_200_000;
const SEQUENCE_BITS = 12n;
const NODE_BITS = 10n;
export const NODE_NUMBERS: number = 2 ** Number(NODE_BITS);
/** How far ahead of the clock one commit reserves IDs. */
export const LEASE_MS = 2000;

const [LAST, LEASED_UNTIL, NODE] = [0, 1, 2];

/**
 * Snowflake IDs: 41 bits of time, 10 of node and 12 of sequence. Workers share one counter. An ID may leave the node
 * only under a committed lease, and a restart begins where that ends, so a clock set back repeats none.
 */
export class Snowflakes {
  private readonly cells: BigInt64Array;

  constructor(readonly shared: SharedArrayBuffer = new SharedArrayBuffer(3 * 8)) {
    this.cells = new BigInt64Array(shared);
  }

  get leasedUntil(): number {
    return Number(Atomics.load(this.cells, LEASED_UNTIL));
  }

  set leasedUntil(timeMs: number) {
    Atomics.store(this.cells, LEASED_UNTIL, BigInt(timeMs));
  }

  /** What sets this node's IDs apart from those of the rest of its fleet. */
  set nodeNumber(number: number) {
    Atomics.store(this.cells, NODE, BigInt(number));
  }

  /** Makes every later ID follow those that the stored lease covered. */
  resumeAfter(leasedUntil: number): void {
    this.advance(leasedUntil + 1);
    this.leasedUntil = leasedUntil;
  }

  next(nowMs: number): { id: bigint; timeMs: number } {
    const counter = this.advance(nowMs);
    const time = counter >> SEQUENCE_BITS;
    const sequence = BigInt.asUintN(Number(SEQUENCE_BITS), counter);
    const id = (((time << NODE_BITS) | Atomics.load(this.cells, NODE)) << SEQUENCE_BITS) | sequence;
    return { id, timeMs: Number(time) + EPOCH_MS };
  }

  private advance(atLeastMs: number): bigint {
    const floor = BigInt(atLeastMs - EPOCH_MS) << SEQUENCE_BITS;
    for (;;) {
      const last = Atomics.load(this.cells, LAST);
      const next = last >= floor ? last + 1n : floor;
      if (Atomics.compareExchange(this.cells, LAST, last, next) === last) return next;
    }
  }
}
