import { setImmediate } from "node:timers";
import { messageOf } from "../../base/errors.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { PageWiper } from "../../base/platform/page-wiper.ts";
import type { Limits } from "../../config/guest-schema.ts";
import { Control } from "../wasm/instrument.ts";
import { ALLOCATOR } from "../wasm/wiring.ts";
import { CpuBudget } from "./budget.ts";
import { type Code, Instances } from "./instances.ts";
import { GuestMemory } from "./memory.ts";
import { MemorySnapshot } from "./snapshot.ts";

/** Roughly the instructions between two looks at the clock. */
const FUEL_GRANT = 200_000;
/** An instance that grew by more than this, and than its first size, is cheaper to replace than to wipe, and gives its memory back. */
const MAX_RETAINED_GROWTH_BYTES = 4 * 1024 * 1024;
const MAX_OVERSIZED_RUNS = 16;

/** What a sandbox needs to know of the invocation that it runs. */
export interface Call {
  /** Its wall time is over. */
  readonly expired: boolean;
}

/** An import. The first parameter is the sandbox that calls; the rest come from the guest. */
export type HostFunction<C extends Call> = (sandbox: Sandbox<C>, ...values: never[]) => unknown;

/** An import that looks blocking to the guest: `wait` starts the work and never rejects, `deliver` hands it over.
 * When `wait` returns no promise, there is nothing to wait for. */
export interface SuspendingFunction<C extends Call> {
  wait(sandbox: Sandbox<C>, ...values: never[]): unknown;
  deliver(sandbox: Sandbox<C>, result: never): unknown;
}

export type HostModule<C extends Call> = Record<string, HostFunction<C> | SuspendingFunction<C>>;

/** A guest's code with the imports that it needs. */
export interface Blueprint<C extends Call> extends Code {
  imports: Record<string, HostModule<C>>;
  resettable: boolean;
  limits: Limits;
  /** How many times `limits.cpu_ms` a step of its start-up may take. */
  startFactor?: number;
}

/** The guest has called `exit(0)`, which is how a `main` function may end. */
class CleanExit extends EdgeError {}

export function exit(code: number): never {
  throw new (code === 0 ? CleanExit : EdgeError)("guest-trap", `the guest exited with code ${code}`);
}

type GuestFunction = (...values: number[]) => unknown;

/** JavaScript Promise Integration, which TypeScript does not declare yet. */
const { Suspending, promising } = WebAssembly as unknown as {
  Suspending: new (host: (...values: never[]) => unknown) => WebAssembly.ImportValue;
  promising(guest: GuestFunction): GuestFunction;
};

/** One instance of a guest, which runs one invocation at a time under its limits. */
export class Sandbox<C extends Call> {
  readonly memory: GuestMemory;
  private readonly instances: Instances;
  private readonly exports: WebAssembly.Exports;
  private readonly snapshot: MemorySnapshot | undefined;
  private readonly initialBytes: number;
  /** Set when an import can suspend. Holds the exports that have been wrapped for it. */
  private promised: Map<string, GuestFunction> | undefined;
  private wiper: PageWiper | undefined;
  private budget: CpuBudget;
  private allowedMs: number;
  /** Why the invocation must end. It sticks, because the guest can catch what the host throws. */
  private failure: EdgeError | undefined;
  private inHostCall = false;
  private oversizedRuns = 0;
  /** Of the import that is being served. */
  private allocator: () => unknown = () => undefined;
  private onSuspend: (() => void) | undefined;

  /** Instantiates and initialises the module, which `call` stands for. Throws an `EdgeError` if that fails. */
  constructor(
    private readonly blueprint: Blueprint<C>,
    public call: C,
  ) {
    this.allowedMs = blueprint.limits.cpu_ms * (blueprint.startFactor ?? 1);
    this.budget = new CpuBudget(this.allowedMs);
    try {
      const refuel = (): number => (this.overrun() ? 0 : FUEL_GRANT);
      this.instances = new Instances(
        blueprint,
        (module, name, allocator) => this.link(module, name, allocator),
        refuel,
      );
    } catch (error) {
      throw new EdgeError("guest-unavailable", `the module cannot be instantiated: ${messageOf(error)}`);
    }
    this.exports = this.instances.exports;
    const pages = this.instances.owner[Control.pages] as WebAssembly.Global;
    this.memory = new GuestMemory(this.exports.memory as WebAssembly.Memory, pages);

    this.budget.resume();
    this.runToEnd(() => this.instances.control(Control.start));
    if (this.has("_initialize")) this.runToEnd(this.exports._initialize);
    this.instances.control(Control.save);
    this.initialBytes = this.memory.whole.length;
    this.snapshot = blueprint.resettable ? MemorySnapshot.of(this.memory.whole, blueprint) : undefined;
  }

  has(exportName: string): boolean {
    return typeof this.exports[exportName] === "function";
  }

  /** Calls an export from within a host function, as an allocator is called. */
  invoke(exportName: string, argument = 0): unknown {
    return (this.exports[exportName] as GuestFunction)(argument);
  }

  /** Makes room in the guest, as the canonical ABI does, for the results of the import that is being served. */
  allocate(bytes: number, alignment: number): number {
    const allocator = this.allocator() as GuestFunction | undefined;
    if (!allocator) throw new EdgeError("guest-trap", `the guest has no ${ALLOCATOR} to take a result`);
    return this.memory.check(allocator(0, 0, alignment, bytes) as number, bytes);
  }

  /** Runs `lower`, which writes the parameters of an export into the guest, as the invocation `call`. */
  prepare<T>(call: C, lower: () => T): T {
    this.begin(call, 1);
    return this.runToEnd(this.guard(lower, () => this.exports[ALLOCATOR])) as T;
  }

  /**
   * Runs an export as the invocation `call`. Returns its result, or a promise of it when the module can suspend, and
   * then calls `onSuspend` each time that it does. Every failure is an `EdgeError`.
   */
  run(exportName: string, call: C, onSuspend: () => void, values: readonly number[] = []): unknown {
    if (!this.promised) return this.enter(exportName, call, values);
    this.begin(call, 1);

    const entry = this.promised.get(exportName) ?? promising(this.exports[exportName] as GuestFunction);
    this.promised.set(exportName, entry);
    this.onSuspend = onSuspend;
    return (entry(...values) as Promise<unknown>).then(
      (result) => this.conclude(result),
      (error) => Promise.reject(this.explain(error)),
    );
  }

  /** As `run`, for an export that may not suspend. */
  enter(exportName: string, call: C, values: readonly number[]): unknown {
    this.begin(call, 1);
    return this.runToEnd(this.exports[exportName], values);
  }

  /** As `enter`, with the CPU time of a step of start-up. */
  startUp(exportName: string, values: readonly number[]): unknown {
    this.begin(this.call, this.blueprint.startFactor ?? 1);
    return this.runToEnd(this.exports[exportName], values);
  }

  /** Runs a guest's `main`, whether it is a WASI reactor or a command, and leaves the instance alive. */
  runMain(): void {
    // Old C++ SDKs export neither, and leave their constructors to the host.
    const name = this.has("_initialize") ? "main" : this.has("_start") ? "_start" : "__wasm_call_ctors";
    try {
      if (this.has(name)) this.startUp(name, [0, 0]);
    } catch (error) {
      if (!(this.failure instanceof CleanExit)) throw error;
      this.failure = undefined;
    }
  }

  /** Ends the invocation if it is out of time. Host functions that loop call this. */
  checkLimits(): void {
    if (this.overrun()) throw this.failure;
  }

  /** Puts the instance back into its freshly initialised state. Returns false if it has to be dropped instead. */
  reset(): boolean {
    const { whole } = this.memory;
    if (!this.snapshot || whole.length > this.initialBytes + Math.max(MAX_RETAINED_GROWTH_BYTES, this.initialBytes))
      return false;
    // One large invocation must not leave all later ones to wipe what it grew.
    this.oversizedRuns = whole.length > 2 * this.memory.size ? this.oversizedRuns + 1 : 0;
    if (this.oversizedRuns > MAX_OVERSIZED_RUNS) return false;
    if (this.wiper?.memory !== whole) this.wiper = new PageWiper(whole, this.snapshot.zeroRanges(whole.length));
    this.wiper.wipe();
    this.snapshot.restoreData(whole);
    this.instances.control(Control.restore);
    this.failure = undefined;
    this.onSuspend = undefined;
    return true;
  }

  private begin(call: C, factor: number): void {
    this.call = call;
    this.allowedMs = this.blueprint.limits.cpu_ms * factor;
    this.budget = new CpuBudget(this.allowedMs);
    this.budget.resume();
  }

  private runToEnd(entry: unknown, values: readonly number[] = []): unknown {
    try {
      return this.conclude((entry as GuestFunction)(...values));
    } catch (error) {
      throw this.explain(error);
    }
  }

  private conclude(result: unknown): unknown {
    if (this.failure) throw this.failure;
    return result;
  }

  private overrun(): boolean {
    if (this.failure) return true;
    const { cpu_ms, timeout_ms } = this.blueprint.limits;
    if (this.budget.isExhausted()) {
      const setting = this.allowedMs === cpu_ms ? "limits.cpu_ms" : `${this.allowedMs / cpu_ms} times limits.cpu_ms`;
      this.failure = new EdgeError("guest-cpu", `the guest used more than ${this.allowedMs} ms of CPU (${setting})`);
    } else if (this.call.expired) {
      this.failure = new EdgeError("guest-timeout", `the guest took over ${timeout_ms} ms (limits.timeout_ms)`);
    }
    return this.failure !== undefined;
  }

  private explain(error: unknown): EdgeError {
    const known = this.failure ?? (error instanceof EdgeError ? error : undefined);
    // Bun appends the JavaScript expression that it was evaluating.
    const cause = known?.message ?? `the guest trapped: ${messageOf(error).replace(/ \((evaluating|near) '.*$/s, "")}`;
    const starved = (this.instances.owner[Control.starved] as WebAssembly.Global).value !== 0;
    const note = starved
      ? `, after it was refused memory (limits.memory_mb is ${this.blueprint.limits.memory_mb})`
      : "";
    return new EdgeError(known?.code ?? "guest-trap", cause + note);
  }

  private link(module: string, name: string, allocator: () => unknown): WebAssembly.ImportValue {
    const host = this.blueprint.imports[module]?.[name] as HostModule<C>[string];
    // Collectors read the clock while they allocate, and none of these calls enters the guest.
    const mayNest = module.startsWith("wasi_") || module.startsWith("wasi:clocks/");
    return typeof host === "function" ? this.guard(host, allocator, mayNest) : this.suspending(host, allocator);
  }

  private guard(host: HostFunction<C>, allocator: () => unknown, mayNest = false): (...values: never[]) => unknown {
    return (...values) => {
      const reentered = this.inHostCall;
      this.inHostCall = true;
      try {
        if (reentered && !mayNest)
          throw new EdgeError("guest-trap", "the guest called the host from within its allocator");
        if (!reentered) this.allocator = allocator;
        this.checkLimits();
        return host(this, ...values);
      } catch (error) {
        this.failure ??= error instanceof EdgeError ? error : this.explain(error);
        this.instances.control(Control.interrupt);
        throw this.failure;
      } finally {
        this.inHostCall = reentered;
      }
    };
  }

  private suspending({ wait, deliver }: SuspendingFunction<C>, allocator: () => unknown): WebAssembly.ImportValue {
    this.promised = new Map();
    const start = this.guard((sandbox, ...values) => {
      if (!this.onSuspend) throw new EdgeError("guest-trap", "the guest made a blocking call while initialising");
      return wait(sandbox, ...values);
    }, allocator);
    const finish = this.guard(deliver, allocator);
    return new Suspending((...values) => {
      const work = start(...values);
      if (!(work instanceof Promise)) return finish(work as never);
      this.budget.pause();
      this.onSuspend?.();
      // A turn of its own for each guest that resumes, or it would be charged for the others.
      return work.then(ownTurn).then((result) => {
        this.budget.resume();
        return finish(result as never);
      });
    });
  }
}

function ownTurn<T>(result: T): Promise<T> {
  return new Promise((resolve) => setImmediate(resolve, result));
}
