import { setImmediate } from "node:timers";
import { SandboxPool } from "../../sandbox/pool.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { RequestInfo } from "../filter/events.ts";
import { beginHookReport } from "../filter/hook-report.ts";
import { type Emit, type FilterGuest, type FilterProgram, type FilterStream, failureOf } from "../filter/program.ts";
import { Exchange } from "./exchange.ts";

type Instance = Sandbox<Exchange>;

/** An instance stays with a request from `handle_request` to `handle_response`, and then serves another. */
export class HttpWasmProgram implements FilterProgram {
  private readonly pool = new SandboxPool(
    () => this.instantiate(),
    () => true,
  );
  /** Requests that wait for one of the `limits.concurrency` places. */
  private readonly waiting = new Set<() => void>();
  private busy = 0;

  constructor(
    private readonly blueprint: Blueprint<Exchange>,
    private readonly guest: FilterGuest,
  ) {
    this.pool.release(this.instantiate());
  }

  open(info: RequestInfo, emit: Emit): FilterStream {
    const exchange = new Exchange(this.guest, info, emit);
    /** Gives the second parameter of `handle_response`. */
    const answer = Promise.withResolvers<number>();
    const begin = (): void => void this.serve(exchange, answer.promise, info.observed);
    const end = (): void => {
      this.waiting.delete(begin);
      exchange.closed = true;
      exchange.request.wake();
      exchange.response.wake();
      answer.resolve(1);
    };
    return {
      close: end,
      receive: (input) => {
        try {
          if (input.kind === "data") return exchange[input.side].receive(input);
          exchange[input.side].begin(input.head, input.body === "follows");
        } catch (error) {
          emit(failureOf(error));
          return end();
        }
        if (input.side === "response") answer.resolve(Number(input.failed === true));
        else if (this.busy < this.guest.grants.limits.concurrency) begin();
        else this.waiting.add(begin);
      },
    };
  }

  stop(): void {
    this.pool.clear();
  }

  private instantiate(): Instance {
    const call = new Exchange(this.guest, undefined, () => undefined);
    try {
      const instance = new Sandbox(this.blueprint, call);
      instance.runMain();
      return instance;
    } finally {
      call.flushOutput();
    }
  }

  /** An instance that fails is dropped. */
  private async serve(exchange: Exchange, answer: Promise<number>, observed: boolean): Promise<void> {
    const { emit, request, response } = exchange;
    this.busy++;
    // A turn of its own: a guest is not charged for others, and a run of failures does not nest.
    await new Promise((resolve) => setImmediate(resolve));
    emit({ kind: "started" });
    try {
      const instance = this.pool.acquire();
      const run = async (name: string, ...values: number[]): Promise<unknown> => {
        const report = observed ? beginHookReport(name, exchange, exchange) : undefined;
        const returned = await instance.run(name, exchange, () => undefined, values);
        if (report) emit(report(typeof returned === "bigint" ? BigInt.asUintN(32, returned) : returned));
        return returned;
      };
      const result = (await run("handle_request")) as bigint;
      exchange.flushOutput();
      if (BigInt.asUintN(32, result) === 0n) {
        emit({ kind: "reply", head: response.headers.lines, body: response.release().bytes });
      } else {
        emit(request.release());
        await run("handle_response", Number(result >> 32n), await answer);
        emit(response.release());
      }
      this.pool.release(instance);
    } catch (error) {
      emit(failureOf(error));
    }
    exchange.flushOutput();
    this.busy--;
    const [next] = this.waiting;
    if (next && this.waiting.delete(next)) next();
  }
}
