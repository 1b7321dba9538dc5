import type { EdgeError } from "../../../base/http/edge-error.ts";
import { getHeader } from "../../../base/http/headers.ts";
import type { DataInput, HeadInput, Output, Release, RequestInfo } from "../filter/events.ts";
import { beginHookReport } from "../filter/hook-report.ts";
import { type Emit, type FilterStream, failureOf } from "../filter/program.ts";
import { DataAction, HeaderAction, ROOT_CONTEXT } from "./constants.ts";
import { Flow, type Phase } from "./flow.ts";
import { type Context, type Vm, VmCall } from "./vm.ts";

interface Hook {
  flow: Flow;
  phase: Phase;
}

/** One HTTP context: it runs the guest's callbacks and acts on what they return. */
export class Stream implements Context, FilterStream {
  readonly call: VmCall;
  readonly request: Flow;
  readonly response: Flow;
  readonly properties: Map<string, Uint8Array>;
  readonly startedAt = Date.now();
  destination: Release["destination"];
  /** The response is a flare's or an origin's. */
  viaUpstream = false;
  /** The hook that is running, or whose call is being answered. */
  hook: Hook | undefined;
  private answering = false;
  private id = 0;
  private lastHook = "";
  /** `answered`: it has its one response, whatever the guest does now. `lingering`: the guest is to call `proxy_done`. */
  private state: "open" | "answered" | "lingering" | "done" | "deleted" = "open";
  private ending: Output | undefined;
  private lingerTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly vm: Vm,
    readonly info: RequestInfo,
    private readonly emit: Emit,
  ) {
    const { body_bytes } = vm.guest.grants.limits;
    this.call = new VmCall(vm, info);
    this.request = new Flow("request", body_bytes);
    this.response = new Flow("response", body_bytes);
    this.properties = info.properties ?? new Map();
    this.createContext();
  }

  receive(input: HeadInput | DataInput): void {
    if (this.state !== "open") return;
    try {
      if (input.kind === "head") this.begin(this[input.side], input);
      else this.append(this[input.side], input);
    } catch (error) {
      this.fail(error as EdgeError);
    }
    this.vm.touched.add(this);
    this.vm.settle();
  }

  close(): void {
    this.state = "lingering";
    for (const flow of [this.request, this.response]) flow.discard();
    if (this.vm.run("proxy_on_done", this, this.id) !== 0) this.finish();
    else {
      this.lingerTimer = setTimeout(() => {
        this.finish();
        this.vm.settle();
      }, this.vm.guest.grants.limits.timeout_ms);
    }
    this.vm.settle();
  }

  /** Returns false unless the host was waiting for it. */
  finish(): boolean {
    if (this.state !== "lingering") return false;
    this.state = "done";
    this.vm.touched.add(this);
    return true;
  }

  /** Ends the request once the guest has returned. The first ending stands. */
  end(output: Output): void {
    this.ending ??= output;
    this.vm.touched.add(this);
  }

  resume(flow: Flow): void {
    const answered = this.answering && this.hook?.flow === flow ? this.hook.phase : undefined;
    if (!flow.resumptions.includes(answered)) flow.resumptions.push(answered);
    this.vm.touched.add(this);
  }

  fail(error: EdgeError): void {
    // A refusal that the guest had made stands, or skipping the filter would admit the request.
    const { ending } = this;
    const isRefusal = ending && (ending.kind !== "reply" || Number(getHeader(ending.head, ":status")) >= 300);
    this.answer(isRefusal ? ending : failureOf(error));
  }

  awaitCall(): (callback: () => void) => void {
    const { hook } = this;
    if (hook) hook.flow.calls[hook.phase]++;
    return (callback) => {
      if (hook) hook.flow.calls[hook.phase]--;
      [this.hook, this.answering] = [hook, true];
      callback();
      [this.hook, this.answering] = [undefined, false];
      if (hook && this.vm.repeatsHooks) this.repeat(hook);
      this.vm.touched.add(this);
    };
  }

  proceed(): void {
    if (this.state === "done") return void this.delete();
    for (const flow of [this.request, this.response]) {
      if (this.ending) this.answer(this.ending);
      if (this.state === "open" && flow.begun) this.advance(flow);
      // Before its message has come, there is nothing that this could mean.
      else flow.resumptions.length = 0;
    }
  }

  private advance(flow: Flow): void {
    for (const answered of flow.resumptions.splice(0)) flow.resume(answered);
    if (flow.unoffered && !(flow.paused.headers && flow.blocksBody)) {
      this.offerBody(flow);
      this.vm.touched.add(this);
      return;
    }
    const release = flow.takeRelease();
    if (release?.head && flow === this.request) {
      release.destination = this.destination;
      if (this.properties.size > 0) release.properties = this.properties;
    }
    if (release) this.emit(release);
    if (!flow.wantsData) return;
    flow.pulling = true;
    this.emit({ kind: "pull", side: flow.side });
  }

  private begin(flow: Flow, { head, body, failed }: HeadInput): void {
    const { dialect } = this.vm;
    flow.begun = true;
    this.viaUpstream = flow === this.response && !failed;
    flow.headers.receive(head);
    flow.ended = body !== "follows";
    // FastEdge calls the body hooks for an empty body too, which lets a guest supply one.
    flow.unoffered = dialect === "fastedge" && body === "empty";
    flow.bypassed = !this.vm.has(`proxy_on_${flow.side}_body`) || (flow.ended && !flow.unoffered);
    flow.unoffered &&= !flow.bypassed;
    this.offerHeaders(flow);
    if (flow.paused.headers) this.emit({ kind: "started" });
  }

  private append(flow: Flow, { bytes, end }: DataInput): void {
    flow.pulling = false;
    flow.chunks++;
    flow.size += bytes.length;
    flow.ended = end;
    flow.unoffered = true;
    flow.body.append(bytes);
  }

  private offerHeaders(flow: Flow): void {
    const action = this.runHook({ flow, phase: "headers" }, flow.headers.lines.length / 2);
    if (action === HeaderAction.endStream) Object.assign(flow, { ended: true, bypassed: false, unoffered: false });
    flow.paused.headers = action !== HeaderAction.continue && action !== HeaderAction.endStream;
    flow.blocksBody = action !== HeaderAction.pause || this.vm.dialect === "fastedge";
  }

  private offerBody(flow: Flow): void {
    flow.unoffered = false;
    const action = this.runHook({ flow, phase: "body" }, flow.body.length);
    // The length of a body is kept for a guest that has no call to edit one.
    const drops = action === DataAction.pauseAndDrop && this.vm.guest.symbols.has("proxy_set_buffer_bytes");
    if (drops) flow.body.take();
    if (action === DataAction.continue || (drops && !flow.ended)) flow.passBody();
    else flow.paused.body = flow.usesBody = true;
    // An SDK's default body callback continues, and that must not let through a request that awaits a verdict.
    const decides = this.vm.dialect === "higress" || flow.usesBody;
    if (action === DataAction.continue && decides && flow.calls.headers === 0) flow.paused.headers = false;
  }

  /** FastEdge calls a paused hook again once its calls are answered. */
  private repeat({ flow, phase }: Hook): void {
    const isResumed = flow.resumptions.length > 0;
    if (this.state !== "open" || this.ending || isResumed || !flow.paused[phase] || flow.calls[phase] > 0) return;
    if (phase === "headers") this.offerHeaders(flow);
    else flow.unoffered = true;
  }

  private runHook(hook: Hook, size: number): unknown {
    const name = `proxy_on_${hook.flow.side}_${hook.phase}`;
    // FastEdge gives each hook a context of its own.
    if (this.vm.dialect === "fastedge" && this.lastHook !== "" && this.lastHook !== name) {
      this.deleteContext();
      this.createContext();
    }
    this.lastHook = name;
    this.hook = hook;
    const report = this.info.observed ? beginHookReport(name, this, this.call) : undefined;
    const action = this.vm.run(name, this, this.id, size, Number(hook.flow.ended));
    if (report) this.emit(report(action));
    this.hook = undefined;
    return action ?? HeaderAction.continue;
  }

  private answer(output: Output): void {
    if (this.state !== "open") return;
    this.state = "answered";
    // For `proxy_on_log`, which reports on the response that the client got.
    if (output.kind === "reply") this.response.headers.lines = output.head;
    this.emit(output);
  }

  private createContext(): void {
    this.id = this.vm.addContext(this);
    this.vm.run("proxy_on_context_create", this, this.id, ROOT_CONTEXT);
  }

  private deleteContext(): void {
    this.vm.run("proxy_on_delete", this, this.id);
    this.vm.contexts.delete(this.id);
  }

  private delete(): void {
    this.state = "deleted";
    clearTimeout(this.lingerTimer);
    if (this.vm.dialect !== "fastedge") this.vm.run("proxy_on_log", this, this.id);
    this.deleteContext();
  }
}
