/**
 * A map for short-lived entries whose IDs count up, such as requests under way. A `Map` that is added to and deleted
 * from all the time keeps its deleted values from the young-generation collector, which triples that collector's work.
 */
export class IdTable<Value> {
  size = 0;
  private readonly ids: number[];
  private readonly recent: (Value | undefined)[];
  /** Entries that were still there when their slot came round again. */
  private readonly older = new Map<number, Value>();
  private lastId = 0;

  constructor(private readonly slots: number) {
    this.ids = Array<number>(slots).fill(-1);
    this.recent = Array<Value | undefined>(slots).fill(undefined);
  }

  get(id: number): Value | undefined {
    const slot = id % this.slots;
    if (this.ids[slot] === id) return this.recent[slot];
    return this.older.size > 0 ? this.older.get(id) : undefined;
  }

  /** `id` must be higher than every one before. */
  add(id: number, value: Value): void {
    const slot = id % this.slots;
    const displaced = this.recent[slot];
    if (displaced !== undefined) this.older.set(this.ids[slot] as number, displaced);
    this.ids[slot] = id;
    this.recent[slot] = value;
    this.lastId = id;
    this.size++;
  }

  delete(id: number): void {
    const slot = id % this.slots;
    if (this.ids[slot] !== id) this.size -= Number(this.older.delete(id));
    else if (this.recent[slot] !== undefined) {
      this.recent[slot] = undefined;
      this.size--;
    }
  }

  /** If no ID was left out, they come in the order in which they were added. Entries may be deleted meanwhile. */
  *values(): Generator<Value> {
    yield* this.older.values();
    for (let step = 1, last = this.lastId; step <= this.slots; step++) {
      const value = this.recent[(last + step) % this.slots];
      if (value !== undefined) yield value;
    }
  }
}
