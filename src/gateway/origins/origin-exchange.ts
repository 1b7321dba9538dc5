import type { Buffer } from "node:buffer";
import { concat } from "../../base/bytes.ts";
import { messageOf } from "../../base/errors.ts";
import { discardRest, MAX_WHOLE_BODY_BYTES, type StreamBody } from "../../base/http/body.ts";
import { BodyPump, type BodyTarget } from "../../base/http/body-pump.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { type HeaderList, omitHeaders } from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, isIdempotent, sendableTrailers } from "../../base/http/message.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
import { SocketStream } from "../../base/platform/sockets/socket-stream.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { Timeout } from "../../base/timeout.ts";
import { claimsForwarding } from "../routing/forwarding.ts";
import type { ConnectionPool, Waiter } from "./connection-pool.ts";
import type { Origin } from "./origin.ts";
import type { Failure, OriginConnection, OriginStream, OutgoingHead, ResponseListener } from "./origin-connection.ts";
import { type GoAway, tunnelResponse } from "./tunnel.ts";

/** How often a request is sent again because an HTTP/2 origin has refused to begin on it. */
const MAX_REFUSALS = 3;
/** Policies judge a request by its headers, so these must not arrive behind their backs (RFC 9110 section 6.5.1). */
const HEADERS_ONLY = ["host", "authorization", "cookie", "x-request-id", "cdn-loop"];

export interface ExchangeServices {
  /** Both directions of every proxied WebSocket. */
  tunnels: Set<GoAway>;
  log: Logger;
  poolFor(origin: Origin, request: EdgeRequest): ConnectionPool;
}

/** One request to an origin, from its connection to the end of both bodies: the timeouts, the upload and retries. */
export class OriginExchange implements Waiter, ResponseListener, BodyTarget {
  /** The one timeout that applies: the upload's pauses, then the wait for the response, then its body's pauses. */
  private readonly timeout = new Timeout(this);
  private waitsFor: "idle_ms" | "response_ms" = "idle_ms";
  private stream: OriginStream | undefined;
  private pump: BodyPump | undefined;
  private isUploaded = false;
  private hasResponse = false;
  private isOver = false;
  private retries = 0;
  /** What has been sent of a streamed body, for as long as that is little enough to be sent again. */
  private replay: Uint8Array | undefined;

  constructor(
    private readonly services: ExchangeServices,
    private readonly request: EdgeRequest,
    private readonly head: OutgoingHead,
    private readonly origin: Origin,
    private readonly resolve: (response: EdgeResponse) => void,
    private readonly reject: (error: EdgeError) => void,
  ) {}

  get wantsConnection(): boolean {
    return !this.isOver;
  }

  start(): void {
    this.request.client.onEnd((complete) => {
      if (!complete) this.fail(new EdgeError("client-closed", "the client left before the origin had answered"));
    });
    if (!this.isOver) this.services.poolFor(this.origin, this.request).acquire(this.origin, this, false);
  }

  onConnection(connection: OriginConnection): void {
    const { body } = this.request;
    try {
      this.stream = connection.request(this.head, this);
    } catch (error) {
      connection.close();
      return void this.fail(new EdgeError("internal", messageOf(error)));
    }
    if (body === undefined || !("stream" in body)) return void this.endBody(body);
    if (this.replay) this.stream.write(this.replay);
    else if (this.origin.http2) this.replay = new Uint8Array(0);
    if (this.isUploaded) return void this.endBody();
    this.pump ??= new BodyPump(body, this);
    this.onProgress();
  }

  onConnectFailure(error: Error): void {
    this.fail(error);
  }

  writeBody(bytes: Uint8Array): boolean {
    const { stream, replay } = this;
    // Between two attempts there is no stream, and the replay is all that keeps the bytes.
    const isKept = replay && (!stream || replay.length + bytes.length <= MAX_WHOLE_BODY_BYTES);
    this.replay = isKept ? concat([replay, bytes]) : undefined;
    if (!stream) return false;
    stream.write(bytes);
    this.watch();
    return !stream.blocked;
  }

  endBody(last?: Uint8Array): void {
    const { trailers } = this.request;
    const isRefused = (name: string): boolean => HEADERS_ONLY.includes(name) || claimsForwarding(name);
    this.isUploaded = true;
    this.stream?.end(last, trailers && sendableTrailers(() => omitHeaders(trailers(), isRefused)));
    this.watch();
  }

  abortBody(): void {
    this.fail(new EdgeError("client-closed", "the request's body broke off"));
  }

  onInterim(status: number, headers: HeaderList): void {
    // The listener has answered Expect itself.
    if (status !== 100 && !this.request.hidesInterim) this.request.client.inform(status, headers);
  }

  onResponse(response: EdgeResponse): void {
    this.hasResponse = true;
    this.replay = undefined;
    this.resolve(response);
    if (!this.stream?.answered) this.watch();
  }

  onUpgrade(headers: HeaderList, socket: Socket, early: Buffer): void {
    this.finish();
    const upstream = new SocketStream(socket, this.origin.timeouts.idle_ms);
    this.resolve(tunnelResponse(headers, upstream, early, this.services.tunnels));
  }

  onProgress(): void {
    if (this.stream) this.pump?.onProgress(this.stream.blocked);
    this.watch();
  }

  onClose(error: Error | undefined, failure: Failure): void {
    this.stream = undefined;
    if (!error) this.finish();
    else if (this.mayRetry(failure)) {
      this.retries++;
      this.timeout.clear();
      this.waitsFor = "idle_ms";
      this.services.poolFor(this.origin, this.request).acquire(this.origin, this, true);
    } else this.fail(error);
  }

  onTimeout(): void {
    const { name, timeouts } = this.origin;
    const limit = `origin_timeouts.${this.waitsFor} (${timeouts[this.waitsFor]} ms)`;
    if (this.isUploaded || this.stream?.blocked)
      this.fail(new EdgeError("origin-timeout", `${name} exceeded ${limit}`));
    else this.fail(new EdgeError("request-timeout", `the client's upload paused for over ${limit}`));
  }

  private mayRetry(failure: Failure): boolean {
    const { method, body } = this.request;
    if (this.hasResponse) return false;
    if (failure === "stale") return this.retries === 0 && body === undefined && isIdempotent(method);
    return failure === "unprocessed" && this.retries < MAX_REFUSALS && (!this.pump || this.replay !== undefined);
  }

  /** Called whenever bytes have moved. That puts off `idle_ms`, but not `response_ms`. */
  private watch(): void {
    if (!this.stream) return;
    const waitsFor = this.isUploaded && !this.hasResponse && !this.stream.blocked ? "response_ms" : "idle_ms";
    if (waitsFor === "response_ms" && this.waitsFor === waitsFor) return;
    this.waitsFor = waitsFor;
    this.timeout.set(this.origin.timeouts[waitsFor]);
  }

  private finish(): void {
    this.isOver = true;
    this.stream = undefined;
    this.timeout.clear();
    if (!this.pump || this.isUploaded) return;
    this.pump.stop();
    discardRest((this.request.body as StreamBody).stream);
  }

  private fail(cause: Error): void {
    if (this.isOver) return;
    const { stream, origin, request } = this;
    const error =
      cause instanceof EdgeError ? cause : new EdgeError("origin-unreachable", `${origin.name}: ${messageOf(cause)}`);
    // What has arrived whole is still good, though the connection is not.
    if (this.hasResponse && !stream?.answered && error.code !== "client-closed") {
      const fields = { error: error.code, host: request.authority, path: request.path };
      this.services.log.throttled("broken-off", "error", `a response broke off: ${error.message}`, fields);
    }
    this.finish();
    stream?.abort(error.code === "origin-timeout");
    this.reject(error);
  }
}
