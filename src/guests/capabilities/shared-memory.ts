import { setImmediate } from "node:timers";

/** For the data of one scope, and again for its queues. */
export const SHARED_QUOTA_BYTES = 16 * 1024 * 1024;
const ENTRY_OVERHEAD_BYTES = 64;
const MAX_QUEUES = 256;
const MAX_QUEUE_NAME_LENGTH = 256;

/** What the filters with one `vm_id` share. */
export class SharedData {
  private readonly entries = new Map<string, { value: Uint8Array; cas: number }>();
  /** There is no call to delete a key, so those that were emptied give way when room runs out. */
  private readonly emptied = new Set<string>();
  private bytes = 0;
  private lastCas = 0;
  queuedBytes = 0;

  get(key: string): { value: Uint8Array; cas: number } | undefined {
    return this.entries.get(key);
  }

  /** A `cas` of 0 writes whatever is there. */
  set(key: string, value: Uint8Array, cas: number): "done" | "changed" | "full" {
    const old = this.entries.get(key);
    if (old && cas !== 0 && cas !== old.cas) return "changed";
    const growth = value.length + (old ? -old.value.length : key.length + ENTRY_OVERHEAD_BYTES);
    if (this.bytes + growth > SHARED_QUOTA_BYTES) this.dropEmptied(key);
    if (this.bytes + growth > SHARED_QUOTA_BYTES) return "full";
    this.bytes += growth;
    this.lastCas = (this.lastCas % 0xffff_ffff) + 1;
    this.entries.set(key, { value, cas: this.lastCas });
    if (value.length === 0) this.emptied.add(key);
    else this.emptied.delete(key);
    return "done";
  }

  private dropEmptied(spared: string): void {
    for (const key of this.emptied) {
      if (key === spared) continue;
      this.entries.delete(key);
      this.emptied.delete(key);
      this.bytes -= key.length + ENTRY_OVERHEAD_BYTES;
    }
  }
}

export class SharedQueue {
  private readonly items: Uint8Array[] = [];
  private readonly listeners = new Set<() => void>();
  private unannounced = 0;

  constructor(private readonly scope: SharedData) {}

  /** The latest listener is called once for each item, in a later turn. */
  listen(listener: () => void): { close(): void } {
    this.listeners.add(listener);
    return { close: () => void this.listeners.delete(listener) };
  }

  /** Returns false when there is no room. */
  push(item: Uint8Array): boolean {
    const cost = item.length + ENTRY_OVERHEAD_BYTES;
    if (this.scope.queuedBytes + cost > SHARED_QUOTA_BYTES) return false;
    this.scope.queuedBytes += cost;
    this.items.push(item);
    if (this.unannounced === 0) setImmediate(() => this.announce());
    this.unannounced = Math.min(this.unannounced + 1, this.items.length);
    return true;
  }

  shift(): Uint8Array | undefined {
    const item = this.items.shift();
    if (item) this.scope.queuedBytes -= item.length + ENTRY_OVERHEAD_BYTES;
    return item;
  }

  private announce(): void {
    if (--this.unannounced > 0) setImmediate(() => this.announce());
    if (this.items.length > 0) [...this.listeners].at(-1)?.();
  }
}

/** The data and queues of the filters in one Worker, by `vm_id`. They outlive instances and reloads. */
export class SharedMemory {
  private readonly scopes = new Map<string, SharedData>();
  private readonly queues: SharedQueue[] = [];
  private readonly queueIds = new Map<string, number>();

  data(scope: string): SharedData {
    const data = this.scopes.get(scope) ?? new SharedData();
    this.scopes.set(scope, data);
    return data;
  }

  /** Returns the queue's ID. Throws when there is no room for another. */
  register(scope: string, name: string): number {
    const known = this.resolve(scope, name);
    if (known !== undefined) return known;
    if (this.queues.length >= MAX_QUEUES || name.length > MAX_QUEUE_NAME_LENGTH) {
      throw new Error(`there may be ${MAX_QUEUES} queues, with names of up to ${MAX_QUEUE_NAME_LENGTH} bytes`);
    }
    const id = this.queues.push(new SharedQueue(this.data(scope)));
    this.queueIds.set(JSON.stringify([scope, name]), id);
    return id;
  }

  resolve(scope: string, name: string): number | undefined {
    return this.queueIds.get(JSON.stringify([scope, name]));
  }

  queue(id: number): SharedQueue | undefined {
    return this.queues[id - 1];
  }
}
