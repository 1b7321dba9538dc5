import type { Guest } from "../../capabilities/guest.ts";
import { SandboxPool } from "../../sandbox/pool.ts";
import type { Call, Sandbox } from "../../sandbox/sandbox.ts";
import type { Outcome } from "../events.ts";

/** The instances of a flare. Each invocation has one to itself, as it was when it had been initialised. */
export class PristineInstances<C extends Call> {
  private readonly pool: SandboxPool<C>;

  /** `create` initialises an instance for the guest that it is given. */
  constructor(guest: Guest, create: (initialising: Guest) => Sandbox<C>) {
    // Instances are made whenever the pool runs out, so a write while initialising would repeat unpredictably.
    const initialising = { ...guest, grants: { ...guest.grants, writes_spark_kv: false, writes_plasma_kv: false } };
    this.pool = new SandboxPool(
      () => create(initialising),
      (sandbox) => sandbox.reset(),
    );
  }

  warmUp(): void {
    this.pool.release(this.pool.acquire());
  }

  /** `conclude` is given what `enter` returns or resolves to, and `cleanUp` always follows, before the reset. */
  run(
    enter: (sandbox: Sandbox<C>) => unknown,
    conclude: (sandbox: Sandbox<C>, result: unknown) => Outcome,
    cleanUp?: () => void,
  ): Outcome | Promise<Outcome> {
    const sandbox = this.pool.acquire();
    const release = (): void => {
      cleanUp?.();
      this.pool.release(sandbox);
    };
    let result: unknown;
    try {
      result = enter(sandbox);
      if (!(result instanceof Promise)) return conclude(sandbox, result);
      return result.then((value) => conclude(sandbox, value)).finally(release);
    } finally {
      if (!(result instanceof Promise)) release();
    }
  }
}
