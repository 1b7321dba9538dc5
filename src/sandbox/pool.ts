import { type Blueprint, type Call, Sandbox } from "./sandbox.ts";

/** Memory of the idle instances kept for the next burst. One is kept whatever its size. */
const MAX_IDLE_BYTES = 32 * 1024 * 1024;

/** Hands out instances in their freshly initialised state. */
export class SandboxPool<C extends Call> {
  private readonly idle: Sandbox<C>[] = [];
  private idleBytes = 0;

  constructor(
    private readonly blueprint: Blueprint<C>,
    private readonly initialisation: () => C,
  ) {}

  acquire(): Sandbox<C> {
    const sandbox = this.idle.pop();
    if (!sandbox) return new Sandbox(this.blueprint, this.initialisation());
    this.idleBytes -= sandbox.memory.whole.length;
    return sandbox;
  }

  release(sandbox: Sandbox<C>): void {
    const bytes = sandbox.memory.whole.length;
    const fits = this.idle.length === 0 || this.idleBytes + bytes <= MAX_IDLE_BYTES;
    if (!fits || !sandbox.reset()) return;
    this.idle.push(sandbox);
    this.idleBytes += bytes;
  }
}
