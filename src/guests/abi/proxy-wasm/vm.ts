import { Buffer } from "node:buffer";
import { messageOf } from "../../../base/errors.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { Invocation } from "../../capabilities/invocation.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { RequestInfo } from "../filter/events.ts";
import type { HeaderMap } from "../filter/header-map.ts";
import type { FilterGuest } from "../filter/program.ts";
import { ROOT_CONTEXT } from "./constants.ts";
import { type Dialect, detectDialect, neverResumes } from "./dialect.ts";

const MAX_CONTEXT_ID = 0x7fff_ffff;

export class VmCall extends Invocation {
  constructor(
    readonly vm: Vm,
    cause?: RequestInfo,
  ) {
    super(vm.guest, () => false, cause);
  }
}

/** What an instance needs of a request that is passing through it. */
export interface Context {
  readonly call: VmCall;
  /** Carries out what the guest has asked for, now that it has returned. */
  proceed(): void;
  fail(error: EdgeError): void;
  /** Notes that the guest has made a call for it. Returns the function that runs the call's callback. */
  awaitCall(): (callback: () => void) => void;
}

/** The answer to a call, readable during its callback. */
export interface CallResult {
  headers?: HeaderMap;
  body: Uint8Array;
}

/** One instance of a Proxy-Wasm guest, with its root context. Host calls only take note: none enters the guest. */
export class Vm {
  readonly dialect: Dialect;
  /** A paused hook runs again once its calls are answered, as in FastEdge. */
  readonly repeatsHooks: boolean;
  readonly contexts = new Map<number, Context>();
  /** Contexts with something to carry out. */
  readonly touched = new Set<Context>();
  /** What the guest has set outside any request. */
  readonly properties = new Map<string, Uint8Array>();
  /** What ends with the instance: Redis clients by name, and the listeners of queues by ID. */
  readonly resources = new Map<string | number, { close(): void }>();
  /** The context that host calls act on; undefined for the root. */
  effective: Context | undefined;
  result: CallResult | undefined;
  /** What ABI 0.1.0's `proxy_get_configuration` gives. */
  configuration: string;
  alive = true;
  private readonly sandbox: Sandbox<VmCall>;
  private readonly reported = new Set<string>();
  private ticker: ReturnType<typeof setInterval> | undefined;
  private lastContext = ROOT_CONTEXT;
  private lastCall = 0;
  private openCalls = 0;
  private settling = false;

  /** Throws an `EdgeError` unless the guest starts and accepts its configuration. */
  constructor(
    blueprint: Blueprint<VmCall>,
    readonly guest: FilterGuest,
    private readonly onFailure: (error: EdgeError) => void,
  ) {
    const { settings, symbols } = guest;
    this.dialect = settings.dialect ?? detectDialect(symbols);
    this.repeatsHooks = this.dialect === "fastedge" || (settings.dialect === undefined && neverResumes(symbols));
    this.configuration = settings.vm_config;
    const call = new VmCall(this);
    try {
      this.sandbox = new Sandbox(blueprint, call);
      this.sandbox.runMain();
      this.startUp("proxy_on_context_create", 0);
      if (this.startUp("proxy_on_vm_start", Buffer.byteLength(settings.vm_config)) === 0) throw refusal("vm_config");
      this.configuration = settings.config;
      if (this.startUp("proxy_on_configure", Buffer.byteLength(settings.config)) === 0) throw refusal("config");
    } catch (error) {
      this.release();
      throw error;
    } finally {
      call.flushOutput();
    }
  }

  has(exportName: string): boolean {
    return this.sandbox.has(exportName);
  }

  /** Runs a callback if the guest has it. If that fails, so does every request in the instance. */
  run(exportName: string, context: Context | undefined, ...values: number[]): unknown {
    if (!this.alive || !this.has(exportName)) return undefined;
    const call = context?.call ?? new VmCall(this);
    this.effective = context;
    try {
      return this.sandbox.enter(exportName, call, values);
    } catch (error) {
      this.fail(error as EdgeError, this.effective ?? context);
      return undefined;
    } finally {
      call.flushOutput();
    }
  }

  /** Carries out what the guest has asked for, which may run further callbacks. */
  settle(): void {
    if (this.settling) return;
    this.settling = true;
    try {
      for (const context of this.touched) {
        this.touched.delete(context);
        context.proceed();
      }
    } finally {
      this.settling = false;
    }
  }

  notifyRoot(exportName: string, ...values: number[]): void {
    this.run(exportName, undefined, ROOT_CONTEXT, ...values);
    this.settle();
  }

  addContext(context: Context): number {
    do this.lastContext = this.lastContext < MAX_CONTEXT_ID ? this.lastContext + 1 : ROOT_CONTEXT + 1;
    while (this.contexts.has(this.lastContext));
    this.contexts.set(this.lastContext, context);
    return this.lastContext;
  }

  setTickPeriod(ms: number): void {
    clearInterval(this.ticker);
    if (ms > 0) this.ticker = setInterval(() => this.notifyRoot("proxy_on_tick"), Math.min(ms, MAX_CONTEXT_ID));
  }

  /**
   * Starts `work`, which never rejects, and later runs `callback` with the values that it gives. Returns the call's
   * token, or undefined if a limit refuses it.
   */
  callOut(call: VmCall, callback: string, work: () => Promise<[CallResult, ...values: number[]]>): number | undefined {
    const { queue } = this.guest.grants.limits;
    const context = this.effective;
    if (this.openCalls >= queue) return void call.warn(`a call was refused: ${queue} are under way (limits.queue)`);
    if (!(context?.call ?? call).spend("fetches")) return undefined;
    this.lastCall = (this.lastCall % MAX_CONTEXT_ID) + 1;
    const token = this.lastCall;
    if (this.guest.offline) return token;
    this.openCalls++;
    const answer = context?.awaitCall() ?? ((deliver) => deliver());
    void work().then(([result, ...values]) => {
      this.openCalls--;
      this.result = result;
      answer(() => this.run(callback, context, ROOT_CONTEXT, token, ...values));
      this.result = undefined;
      this.settle();
    });
    return token;
  }

  /** `feature` must come from a fixed set. */
  reportUnsupported(feature: string): void {
    if (this.reported.has(feature)) return;
    this.reported.add(feature);
    this.guest.log.warn(`the filter uses ${feature}, which edged does not provide`);
  }

  stop(): void {
    this.release();
    const call = new VmCall(this);
    this.effective = undefined;
    try {
      for (const name of ["proxy_on_done", "proxy_on_delete"]) {
        if (this.has(name)) this.sandbox.enter(name, call, [ROOT_CONTEXT]);
      }
      call.flushOutput();
    } finally {
      // The guest may have started a timer or a connection meanwhile.
      this.release();
    }
  }

  private startUp(exportName: string, value: number): unknown {
    return this.has(exportName) ? this.sandbox.startUp(exportName, [ROOT_CONTEXT, value]) : undefined;
  }

  private fail(error: EdgeError, culprit: Context | undefined): void {
    this.release();
    const shared = new EdgeError("guest-unavailable", `its instance failed in other work: ${messageOf(error)}`);
    for (const context of this.contexts.values()) context.fail(context === culprit ? error : shared);
    this.contexts.clear();
    this.onFailure(error);
  }

  private release(): void {
    this.alive = false;
    clearInterval(this.ticker);
    for (const resource of this.resources.values()) resource.close();
  }
}

function refusal(key: string): EdgeError {
  return new EdgeError("guest-unavailable", `it rejected its ${key}`);
}
