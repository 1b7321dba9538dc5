import type { Call, Sandbox } from "./sandbox.ts";

/** Memory of the idle instances kept for the next burst. One is kept whatever its size. */
const MAX_IDLE_BYTES = 32 * 1024 * 1024;

/** Hands out idle instances, and makes one when there is none. */
export class SandboxPool<C extends Call> {
  private readonly idle: Sandbox<C>[] = [];
  private idleBytes = 0;

  constructor(
    private readonly create: () => Sandbox<C>,
    /** Readies an instance for its next use. Returns false if it has to be dropped instead. */
    private readonly recycle: (sandbox: Sandbox<C>) => boolean,
  ) {}

  acquire(): Sandbox<C> {
    const sandbox = this.idle.pop();
    if (!sandbox) return this.create();
    this.idleBytes -= sandbox.memory.whole.length;
    return sandbox;
  }

  release(sandbox: Sandbox<C>): void {
    const bytes = sandbox.memory.whole.length;
    const fits = this.idle.length === 0 || this.idleBytes + bytes <= MAX_IDLE_BYTES;
    if (!fits || !this.recycle(sandbox)) return;
    this.idle.push(sandbox);
    this.idleBytes += bytes;
  }

  clear(): void {
    this.idle.length = 0;
    this.idleBytes = 0;
  }
}
