/** Counts that all gateway threads hold to one bound, such as the length of a queue. */

/** Which of the gateway threads this is. The main thread has index 0. */
export interface ThreadPlace {
  index: number;
  count: number;
}

/** By the name of each count, how much of it makes one unit of the shared total. */
export type CountLayout<Name extends string> = Readonly<Record<Name, number>>;

/** The unit for counts of bytes, whose total would not fit 32 bits. */
export const KIB_UNIT = 1024;

/** A total in shared memory, beside each thread's part of it. */
export class SharedCount {
  private own = 0;

  constructor(
    private readonly cells: Int32Array,
    private readonly totalCell: number,
    private readonly ownCell: number,
    private readonly unit: number,
  ) {
    // A thread that replaces one that has died gives back what that one held.
    Atomics.sub(cells, totalCell, Atomics.exchange(cells, ownCell, 0));
  }

  get total(): number {
    return Atomics.load(this.cells, this.totalCell) * this.unit;
  }

  /** Returns the new total. A negative amount gives back what this thread has added. */
  add(amount: number): number {
    const { cells, ownCell, unit } = this;
    this.own += amount;
    const change = Math.ceil(this.own / unit) - (cells[ownCell] as number);
    cells[ownCell] = (cells[ownCell] as number) + change;
    return (Atomics.add(cells, this.totalCell, change) + change) * unit;
  }

  /** Adds one, unless the total has reached `limit`. Of two threads that race for the last place, one gets it. */
  tryAdd(limit: number): boolean {
    if (this.total >= limit) return false;
    if (this.add(1) <= limit) return true;
    this.add(-1);
    return false;
  }
}

export function countsByteLength(layout: CountLayout<string>, threads: number): number {
  return Int32Array.BYTES_PER_ELEMENT * Object.keys(layout).length * (threads + 1);
}

/** Each thread opens one memory once, since opening it starts that thread's parts from zero. */
export function openCounts<Name extends string>(
  memory: SharedArrayBuffer,
  layout: CountLayout<Name>,
  thread: number,
): Record<Name, SharedCount> {
  const cells = new Int32Array(memory);
  const counts = Object.entries<number>(layout).map(([name, unit], index, { length }) => [
    name,
    new SharedCount(cells, index, (thread + 1) * length + index, unit),
  ]);
  return Object.fromEntries(counts);
}
