import { trap } from "./trap.ts";

const MAX_HANDLES = 100_000;

/** The resources that one instance holds, by the numbers that it knows them by. */
export class Handles {
  constructor(
    /** Zero is never a handle. */
    private readonly slots: (object | undefined)[] = [undefined],
    private readonly free: number[] = [],
  ) {}

  copy(): Handles {
    return new Handles([...this.slots], [...this.free]);
  }

  add(resource: object): number {
    const handle = this.free.pop() ?? this.slots.length;
    if (handle > MAX_HANDLES) throw trap(`holds over ${MAX_HANDLES} resources`);
    this.slots[handle] = resource;
    return handle;
  }

  get<T>(handle: number, kind: abstract new (...parameters: never[]) => T): T {
    const resource = this.slots[handle];
    if (resource instanceof kind) return resource;
    throw trap(`used ${handle}, which is no handle of that type`);
  }

  take<T>(handle: number, kind: abstract new (...parameters: never[]) => T): T {
    const resource = this.get(handle, kind);
    this.slots[handle] = undefined;
    this.free.push(handle);
    return resource;
  }
}
