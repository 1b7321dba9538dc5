import type { IncomingMessage } from "node:http";
import type { Body } from "../../../../base/http/body.ts";
import { BodySink } from "../../../../base/http/body-sink.ts";
import { ChunkSource } from "../../../../base/http/chunk-source.ts";
import { omitHeaders, withLowerCaseNames } from "../../../../base/http/headers.ts";
import { guestStream } from "../../../capabilities/outbound.ts";
import type { Part } from "../../events.ts";
import { type ComponentCall, Pollable } from "../call.ts";
import { func, witInterface } from "../interface.ts";
import { InputStream, type PartTarget, WINDOW_BYTES } from "../streams.ts";
import { option, own, type Result, result } from "../types.ts";
import { isForbidden } from "./fields.ts";
import { type ErrorCode, errorCode, errorCodeOf } from "./http-errors.ts";
import { IncomingResponse, Once, OutgoingRequest, RequestOptions } from "./http-messages.ts";

/** A request that the guest has sent. It starts with the first part of its body, and ends with the invocation. */
export class FutureResponse implements PartTarget {
  outcome: Once<Result<IncomingResponse, ErrorCode>> | undefined;
  readonly arrived: Pollable = new Pollable(() => this.outcome !== undefined);
  private readonly sink = new BodySink();
  private readonly ending = new AbortController();
  private started = false;

  constructor(
    private readonly call: ComponentCall,
    private readonly url: URL,
    private readonly request: OutgoingRequest,
    private readonly options: RequestOptions | undefined,
  ) {
    call.cleanUps.push(() => this.ending.abort());
    if (!request.body.taken) request.stream.finish();
    request.stream.connect(this);
  }

  send({ bytes, end }: Part): void {
    const { sink, request } = this;
    // Some SDKs take the body of a GET, and never finish it.
    const hasNone = !this.started && bytes.length === 0 && ["GET", "HEAD"].includes(request.method);
    sink.write(bytes);
    if (end || hasNone) sink.end();
    if (!this.started) this.start(sink.open(request.headers.length));
    if (hasNone) request.stream.disconnect();
    else if (!end) sink.whenDrained(() => queueMicrotask(() => request.stream.credit()));
  }

  abort(cause: string): void {
    this.call.warn(`a fetch from ${this.url.origin} failed: the guest ${cause}`);
    this.ending.abort();
    this.settle(["error", ["HTTP-protocol-error"]]);
  }

  private start(body: Body): void {
    const { call, url, request, options } = this;
    this.started = true;
    if (body && "stream" in body) body.stream.once("close", () => this.stopUpload());
    const firstByteNs = options?.["first-byte"];
    const wantedMs =
      firstByteNs === undefined ? Number.POSITIVE_INFINITY : Number(firstByteNs + (options?.connect ?? 0n)) / 1e6;
    guestStream(
      call,
      { url, method: request.method, headers: request.headers.lines, body },
      wantedMs,
      this.ending.signal,
    ).then(
      (incoming) => this.settle(["ok", this.responseOf(incoming)]),
      (error) => {
        this.settle(["error", errorCodeOf(error)]);
        this.stopUpload();
      },
    );
  }

  private stopUpload(): void {
    this.request.stream.disconnect();
    this.call.notify();
  }

  private responseOf(incoming: IncomingMessage): IncomingResponse {
    const source = new ChunkSource({ stream: incoming, length: undefined }, () => {
      stream.fail(["HTTP-response-incomplete"]);
      this.call.notify();
    });
    const stream: InputStream = new InputStream(() =>
      source.read(WINDOW_BYTES, (chunk) => {
        stream.supply(chunk);
        this.call.notify();
      }),
    );
    const pauseNs = this.options?.["between-bytes"];
    if (pauseNs !== undefined)
      incoming.setTimeout(Math.min(Math.ceil(Number(pauseNs) / 1e6), this.call.guest.grants.limits.timeout_ms), () =>
        incoming.destroy(),
      );
    return new IncomingResponse(
      incoming.statusCode ?? 0,
      omitHeaders(withLowerCaseNames(incoming.rawHeaders), isForbidden),
      stream,
    );
  }

  private settle(outcome: Result<IncomingResponse, ErrorCode>): void {
    this.outcome ??= new Once(outcome);
    this.call.notify();
  }
}

export const OUTGOING_HANDLER = witInterface(
  "wasi:http/outgoing-handler",
  {
    handle: func(
      [own(OutgoingRequest), option(own(RequestOptions))],
      result(own(FutureResponse), errorCode),
      ([request, options], { call }) => {
        const { scheme = "https", authority, path = "" } = request;
        const url = authority === undefined ? null : URL.parse(`${scheme}://${authority}${path}`);
        if (!url) return ["error", ["HTTP-request-URI-invalid"]];
        if (!call.cause || !call.spend("fetches")) return ["error", ["connection-limit-reached"]];
        return ["ok", new FutureResponse(call, url, request, options)];
      },
    ),
  },
  "fetch",
);
