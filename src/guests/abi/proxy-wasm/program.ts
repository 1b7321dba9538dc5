import { EdgeError } from "../../../base/http/edge-error.ts";
import type { Blueprint } from "../../sandbox/sandbox.ts";
import type { RequestInfo } from "../filter/events.ts";
import type { Emit, FilterGuest, FilterProgram, FilterStream } from "../filter/program.ts";
import { Stream } from "./stream.ts";
import { Vm, type VmCall } from "./vm.ts";

/** Failures in a row after which the next instance starts at once. A request that traps should not shut others out. */
const FREE_RESTARTS = 3;
const FIRST_BACK_OFF_MS = 20;
const LONGEST_BACK_OFF_MS = 5000;
/** An instance that has lived this long ends a row of failures. */
const HEALTHY_MS = 5000;

/** Keeps one instance of a Proxy-Wasm guest alive, replacing it when it fails. */
export class ProxyWasmProgram implements FilterProgram {
  private vm: Vm | undefined;
  private failures = 0;
  private startedAt = 0;
  private cause = "";
  private restart: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly blueprint: Blueprint<VmCall>,
    private readonly guest: FilterGuest,
  ) {
    this.start();
  }

  open(info: RequestInfo, emit: Emit): FilterStream {
    if (!this.vm && this.failures <= FREE_RESTARTS) this.replace();
    if (!this.vm) throw new EdgeError("guest-unavailable", `it keeps failing, and waits to restart: ${this.cause}`);
    return new Stream(this.vm, info, emit);
  }

  stop(): void {
    clearTimeout(this.restart);
    this.vm?.stop();
  }

  private start(): void {
    this.startedAt = performance.now();
    this.vm = new Vm(this.blueprint, this.guest, (error) => this.backOff(error));
  }

  private replace(): void {
    clearTimeout(this.restart);
    try {
      this.start();
    } catch (error) {
      this.backOff(error as Error);
    }
  }

  private backOff({ message }: Error): void {
    const wasHealthy = this.vm !== undefined && performance.now() - this.startedAt > HEALTHY_MS;
    this.vm = undefined;
    this.cause = message;
    this.failures = wasHealthy ? 1 : this.failures + 1;
    const surplus = this.failures - FREE_RESTARTS;
    const delayMs = surplus > 0 ? Math.min(LONGEST_BACK_OFF_MS, FIRST_BACK_OFF_MS * 2 ** (surplus - 1)) : 0;
    this.guest.log.throttled("restart", "warn", `the filter's instance is replaced in ${delayMs} ms: ${message}`);
    this.restart = setTimeout(() => this.replace(), delayMs);
  }
}
