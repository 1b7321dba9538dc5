import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { type Body, bodyLength, discardBody } from "../../base/http/body.ts";
import { EdgeError, type EdgeErrorCode } from "../../base/http/edge-error.ts";
import { getHeader } from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, failureResponse, hasNoBody, type Next } from "../../base/http/message.ts";
import { traceHeaders } from "../../base/http/trace-context.ts";
import { increment } from "../../base/telemetry/metrics.ts";
import type { HeadInput, Output, Release, RequestInfo, Side } from "../abi/filter/events.ts";
import { BodyRelay } from "./body-relay.ts";
import type { FilterContext } from "./chain.ts";
import { editedRequest, requestHead, responseHead, statusAndHeaders } from "./heads.ts";
import type { Channel, FilterRunner } from "./runner.ts";

/** What `on_failure: open` forgives. A body too large or too slow, or a flood, would be a client's way round a filter. */
const GUEST_FAULTS: readonly EdgeErrorCode[] = [
  "guest-trap",
  "guest-cpu",
  "guest-timeout",
  "guest-response",
  "guest-unavailable",
];

/** One request and its response through one Wasm filter. Whatever the guest does, it gives exactly one response. */
export class FilterExchange {
  private readonly result = Promise.withResolvers<EdgeResponse>();
  private readonly relays: Partial<Record<Side, BodyRelay>> = {};
  private channel: Channel | undefined;
  private response: EdgeResponse | undefined;
  /** The response's body is no business of the guest's: a tunnel, or what stands for the body of a HEAD. */
  private opaque = false;
  private state: "filtering" | "skipping" | "ended" = "filtering";
  private answered = false;
  /** The request has reached the guest. */
  private started = false;
  private readonly method: string;
  /** The guest has asked for a chunked response, which is one framing that is always true. */
  private chunked = false;

  constructor(
    private readonly runner: FilterRunner,
    private request: EdgeRequest,
    private readonly next: Next,
    private readonly context: FilterContext,
  ) {
    this.method = request.method;
  }

  start(): Promise<EdgeResponse> {
    const { runner, request } = this;
    runner.usage.calls++;
    try {
      this.channel = runner.connect(this.info(), (output) => this.receive(output));
    } catch (error) {
      this.fail(error as EdgeError);
      return this.state === "skipping" ? this.next(request) : this.result.promise;
    }
    this.begin("request", request.body, false, (body) => {
      void this.next({ ...this.request, body, hidesInterim: true }).then((response) => this.receiveResponse(response));
    });
    const body = request.websocket ? "none" : bodyLength(request.body) === 0 ? "empty" : "follows";
    this.channel.send({ kind: "head", side: "request", head: requestHead(request, this.context), body });
    request.client.onEnd(() => {
      this.end(this.answered ? undefined : failureResponse(new EdgeError("client-closed", "the client left")));
    });
    return this.result.promise;
  }

  private info(): RequestInfo {
    const { id, client, headers, properties: inherited, metadata } = this.request;
    const { route, origin, trustedHeaders } = this.context;
    const { module, placement } = this.runner.filter;
    let properties = inherited;
    for (const [name, header] of Object.entries(placement.property_headers)) {
      const value = getHeader(trustedHeaders, header.toLowerCase());
      if (value !== undefined) properties = new Map(properties).set(name, new Uint8Array(Buffer.from(value, "latin1")));
    }
    const trace = module.needs.has("fetch") ? traceHeaders(headers) : undefined;
    return {
      ...client.details,
      id,
      trace,
      address: client.address,
      client: this.context.client,
      route,
      origin,
      properties,
      metadata,
      observed: this.request.observer !== undefined,
    };
  }

  private begin(side: Side, body: Body, eager: boolean, forward: (body: Body) => void): void {
    this.relays[side] = new BodyRelay(this.runner, side, body, eager, {
      forward,
      feed: (chunk) => this.channel?.send({ kind: "data", side, ...chunk }),
      fail: (error) => {
        const wasQueued = error.code === "guest-timeout" && !this.started;
        this.fail(wasQueued ? new EdgeError("overloaded", "the request spent limits.timeout_ms in the queue") : error);
      },
    });
  }

  private receiveResponse(response: EdgeResponse): void {
    if (this.state === "ended") return void discardBody(response.body);
    if (this.request.method === "HEAD" && this.method !== "HEAD") {
      // The client would wait for the body whose length this declares.
      discardBody(response.body);
      response.body = undefined;
    }
    if (this.state === "skipping") return void this.answer(response);
    this.response = response;
    this.opaque = response.upgrade !== undefined || this.request.method === "HEAD" || hasNoBody(response.status);
    // An event stream may have nothing to say for a long while.
    const eager = getHeader(response.headers, "content-type")?.startsWith("text/event-stream") === true;
    this.begin("response", this.opaque ? undefined : response.body, eager, (body) => {
      const edited = this.response as EdgeResponse;
      if (edited.upgrade && edited.status !== 101) {
        discardBody(edited.body);
        this.answer({ status: edited.status, headers: edited.headers, body });
      } else this.answer(this.opaque && body === undefined ? edited : this.withBody(edited, body));
    });
    const body: HeadInput["body"] = this.opaque ? "none" : bodyLength(response.body) === 0 ? "empty" : "follows";
    const failed = response.failure !== undefined;
    this.channel?.send({ kind: "head", side: "response", head: responseHead(response), body, failed });
  }

  private withBody(response: EdgeResponse, body: Body): EdgeResponse {
    if (response.upgrade) return response;
    if (this.opaque) discardBody(response.body);
    if (!this.chunked || body === undefined) return { ...response, body };
    const stream = "stream" in body ? body.stream : Readable.from([body], { objectMode: false });
    return { ...response, body: { stream, length: undefined } };
  }

  private receive(output: Output): void {
    if (this.state !== "filtering") return;
    this.started = true;
    if (output.kind === "started" || (output.kind === "pull" && this.relays[output.side]?.through)) return;
    try {
      if (output.kind === "release") this.release(output);
      else if (output.kind === "pull") this.relays[output.side]?.pull();
      else if (output.kind === "hook") this.request.observer?.hooked(this.runner.filter.settings.name, output.run);
      else if (output.kind === "reply") this.end({ ...statusAndHeaders(output.head, false), body: output.body });
      else this.fail(new EdgeError(output.error, output.cause));
    } catch (error) {
      this.fail(error instanceof EdgeError ? error : new EdgeError("internal", String(error)));
    }
  }

  private release(release: Release): void {
    const { head, side } = release;
    if (head && side === "request") this.request = editedRequest(this.request, head, release, this.context);
    // In place, since an upgrade writes its handshake from this very object.
    else if (head && this.response) Object.assign(this.response, statusAndHeaders(head, this.response.status === 101));
    if (head && side === "response") this.chunked = getHeader(head, "transfer-encoding")?.toLowerCase() === "chunked";
    this.relays[side]?.release(release);
  }

  private fail(error: EdgeError): void {
    const { runner, relays } = this;
    const isGuestFault = GUEST_FAULTS.includes(error.code);
    if (this.state === "ended" || (isGuestFault && relays.request?.through && relays.response?.through)) return;
    if (isGuestFault || error.code === "overloaded") increment(runner.usage.failures, error.code);
    const fields = { error: error.code, request_id: this.request.id };
    if (isGuestFault && runner.filter.placement.on_failure === "open") {
      runner.log.throttled("skipped", "warn", `the filter was skipped (on_failure): ${error.message}`, fields);
      this.state = "skipping";
      this.disconnect();
      for (const relay of Object.values(relays)) if (!relay.through) relay.skip();
      return;
    }
    if (this.answered) runner.log.throttled("broken-off", "error", `a response broke off: ${error.message}`, fields);
    this.end(failureResponse(new EdgeError(error.code, `filter ${runner.filter.settings.name}: ${error.message}`)));
  }

  /** `response` stands in for any other, unless one has begun to leave: that is cut off. */
  private end(response: EdgeResponse | undefined): void {
    if (this.state === "ended") return;
    this.state = "ended";
    this.disconnect();
    for (const relay of Object.values(this.relays)) relay.abort();
    if (this.opaque && !this.answered) discardBody(this.response?.body);
    if (response) this.answer(response);
  }

  private answer(response: EdgeResponse): void {
    this.answered = true;
    this.result.resolve(response);
  }

  private disconnect(): void {
    this.channel?.close();
    this.channel = undefined;
  }
}
