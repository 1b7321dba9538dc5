import { Buffer } from "node:buffer";
import type { Readable } from "node:stream";
import type { Body } from "../base/http/body.ts";
import { asPairs, type HeaderList, withLowerCaseNames } from "../base/http/headers.ts";
import {
  type EdgeRequest,
  type EdgeResponse,
  failureResponse,
  type Next,
  type Observer,
} from "../base/http/message.ts";
import type { HookRun, Message, RequestTrace, Stop } from "../base/http/request-trace.ts";
import type { LogRecord } from "../base/telemetry/log.ts";

const PREVIEW_BYTES = 2048;
/** Of log lines and of hooks, for each stop. */
const MAX_ENTRIES = 200;

/** Records one request's way through its filters, its flare and its origin. */
export class Recorder implements Observer {
  readonly trace: RequestTrace = { site: null, route: null, stops: [] };
  private readonly previews = new WeakMap<Readable, { bytes: Buffer; messages: Message[] }>();

  async pass(
    kind: Stop["kind"],
    name: string,
    request: EdgeRequest,
    serve: (next: Next) => Promise<EdgeResponse>,
    next?: Next,
  ): Promise<EdgeResponse> {
    const stop: Stop = {
      kind,
      name,
      ms: 0,
      request: this.ofRequest(request),
      forwarded: null,
      received: null,
      response: null,
      error: null,
      logs: [],
      hooks: [],
    };
    this.trace.stops.push(stop);
    let later: EdgeResponse | undefined;
    const onward: Next = async (passed) => {
      stop.forwarded = this.ofRequest(passed);
      stop.ms += performance.now();
      later = await (next as Next)(passed).catch(failureResponse);
      stop.ms -= performance.now();
      stop.received = this.ofResponse(later);
      return later;
    };
    stop.ms -= performance.now();
    const response = await Promise.try(serve, onward).catch(failureResponse);
    stop.ms = Math.max(0, Math.round((stop.ms + (stop.forwarded && !later ? 0 : performance.now())) * 100) / 100);
    stop.response = this.ofResponse(response);
    if (response.failure !== later?.failure) stop.error = response.failure?.message ?? null;
    return response;
  }

  routed(site: string, route: string | undefined): void {
    Object.assign(this.trace, { site, route: route ?? null });
  }

  hooked(filter: string, run: HookRun): void {
    const hooks = this.find(false, filter)?.hooks;
    if (hooks && hooks.length < MAX_ENTRIES) hooks.push(run);
  }

  /** A line that has this request's ID. */
  logged({ level, message, fields: { filter, flare, method } }: LogRecord): void {
    // The gateway's own lines about the request say what `error` does.
    const logs = method === undefined ? this.find(filter === undefined, String(filter ?? flare))?.logs : undefined;
    if (logs && logs.length < MAX_ENTRIES) logs.push({ level, message });
  }

  private find(isFlare: boolean, name: string): Stop | undefined {
    return this.trace.stops.find((stop) => stop.name === name && (stop.kind === "flare") === isFlare);
  }

  private ofRequest({ method, scheme, authority, path, query, headers, body }: EdgeRequest): Message {
    return this.message(`${method} ${scheme}://${authority}${path}${query}`, headers, body);
  }

  private ofResponse({ status, headers, body }: EdgeResponse): Message {
    return this.message(`${status}`, headers, body);
  }

  private message(line: string, headers: HeaderList, body: Body): Message {
    const message = { line, headers: asPairs(withLowerCaseNames(headers)), body: "" };
    if (body && "stream" in body) this.watch(body.stream, message);
    else if (body) message.body = Buffer.from(body.subarray(0, PREVIEW_BYTES)).toString();
    return message;
  }

  private watch(stream: Readable, message: Message): void {
    const known = this.previews.get(stream);
    const preview = known ?? { bytes: Buffer.alloc(0), messages: [] };
    preview.messages.push(message);
    if (known) return;
    this.previews.set(stream, preview);
    // Unlike `on`, this does not start the stream flowing.
    stream.prependListener("data", (chunk: Uint8Array) => {
      if (preview.bytes.length >= PREVIEW_BYTES) return;
      preview.bytes = Buffer.concat([preview.bytes, chunk]).subarray(0, PREVIEW_BYTES);
      for (const watching of preview.messages) watching.body = preview.bytes.toString();
    });
  }
}
