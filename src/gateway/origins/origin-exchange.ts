import type { ClientRequest, IncomingMessage } from "node:http";
import type { LookupFunction, Socket } from "node:net";
import type { Readable } from "node:stream";
import { messageOf } from "../../base/errors.ts";
import { discardRest, hollowBody, onBreak } from "../../base/http/body.ts";
import { type HttpClient, isSafeToRetry } from "../../base/http/client.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { declaredFraming, FAULTY_FRAMING } from "../../base/http/framing.ts";
import { endToEndHeaders, getHeader, type HeaderList } from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, hasNoBody } from "../../base/http/message.ts";
import { readOnAfterFailedWrite } from "../../base/platform/http-quirks.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { SiteConfig } from "../../config/load.ts";
import { type GoAway, tunnelResponse } from "./tunnel.ts";

export interface Origin {
  url: URL;
  /** Its connections are not pooled, since others were made under no such rule. */
  lookup?: LookupFunction;
  preserveHost: boolean;
  timeouts: SiteConfig["origin_timeouts"];
}

interface Proxy {
  client: HttpClient;
  tunnels: Set<GoAway>;
  log: Logger;
}

/** One request to an origin, from its connection to the end of both bodies. */
export class OriginExchange {
  private readonly result = Promise.withResolvers<EdgeResponse>();
  readonly response: Promise<EdgeResponse> = this.result.promise;
  private outgoing: ClientRequest;
  private incoming: IncomingMessage | undefined;
  private failed = false;
  /** The one time-out that applies: connecting, then the upload's pauses, then the wait for the response. */
  private timer: ReturnType<typeof setTimeout> | undefined;
  private uploading = false;

  constructor(
    private readonly proxy: Proxy,
    private readonly request: EdgeRequest,
    private readonly headers: HeaderList,
    private readonly origin: Origin,
  ) {
    this.outgoing = this.send(origin.lookup === undefined);
    request.client.onEnd((complete) => {
      if (!complete) this.fail(new EdgeError("client-closed", "the client left before the origin had answered"));
    });
  }

  private send(pooled: boolean): ClientRequest {
    const { method, path, query, body, websocket } = this.request;
    const { url, lookup } = this.origin;
    const options = { method, path: path + query, headers: this.headers, ...(lookup && { lookup }) };
    const outgoing = this.proxy.client.request(url, options, pooled);
    const onError = (error: Error): void => {
      if (outgoing !== this.outgoing || this.failed) return;
      if (!this.incoming && body === undefined && isSafeToRetry(outgoing, error)) this.outgoing = this.send(false);
      else this.fail(error);
    };
    outgoing.on("error", onError);
    outgoing.on("close", () => this.incoming || onError(new Error("it closed the connection without a response")));
    outgoing.on("response", (incoming) => this.receive(incoming));
    if (websocket) outgoing.on("upgrade", (incoming, socket, head) => this.upgrade(incoming, socket, head));
    outgoing.once("socket", (socket) => {
      if (this.uploading) readOnAfterFailedWrite(socket);
      if (this.failed || this.incoming) return;
      if (outgoing.reusedSocket) return this.awaitProgress();
      this.allow("connect_ms");
      socket.once(url.protocol === "https:" ? "secureConnect" : "connect", () => this.awaitProgress());
    });
    if (body !== undefined && "stream" in body) this.upload(body.stream, outgoing);
    else outgoing.end(body);
    return outgoing;
  }

  /** By write callbacks, since a request stops emitting `drain` once its response has ended. */
  private upload(source: Readable, outgoing: ClientRequest): void {
    this.uploading = true;
    let unwritten = 0;
    const written = (): void => {
      this.timer?.refresh();
      if (--unwritten === 0) source.resume();
    };
    const forward = (chunk: Uint8Array): void => {
      unwritten++;
      if (!outgoing.write(chunk, written)) source.pause();
    };
    source.on("data", forward).once("end", () => {
      outgoing.end(() => {
        this.uploading = false;
        this.awaitProgress();
      });
    });
    onBreak(source, () => {
      if (!this.incoming?.complete) this.fail(new EdgeError("client-closed", "the request's body broke off"));
      else if (this.uploading) outgoing.socket?.destroy();
    });
    outgoing.once("close", () => {
      clearTimeout(this.timer);
      discardRest(source.off("data", forward));
    });
  }

  private awaitProgress(): void {
    if (this.failed) return;
    if (this.uploading) this.allow("idle_ms");
    else if (this.incoming) clearTimeout(this.timer);
    else this.allow("response_ms");
  }

  private allow(setting: keyof Origin["timeouts"]): void {
    clearTimeout(this.timer);
    this.timer = setTimeout(() => this.timeOut(setting), this.origin.timeouts[setting]);
  }

  private timeOut(setting: keyof Origin["timeouts"]): void {
    const limit = `origin_timeouts.${setting} (${this.origin.timeouts[setting]} ms)`;
    const waitsForClient = setting === "idle_ms" && this.uploading && this.outgoing.writableLength === 0;
    if (waitsForClient) this.fail(new EdgeError("request-timeout", `the client's upload paused for over ${limit}`));
    else this.fail(new EdgeError("origin-timeout", `${this.origin.url.origin} exceeded ${limit}`));
  }

  private receive(incoming: IncomingMessage): void {
    const status = incoming.statusCode ?? 0;
    const framing = declaredFraming(incoming.rawHeaders, incoming.httpVersion);
    if (status < 200 || framing === "faulty") {
      this.fail(new Error(status < 200 ? `it answered ${status} unasked` : `its response ${FAULTY_FRAMING}`));
      return;
    }
    this.incoming = incoming;
    // From here on the socket's own timer sees bytes move either way.
    clearTimeout(this.timer);
    this.timer = undefined;
    this.outgoing.setTimeout(this.origin.timeouts.idle_ms, () => this.timeOut("idle_ms"));
    incoming.on("error", (error) => this.fail(error));

    const { method } = this.request;
    const length = framing === "chunked" ? undefined : framing;
    const headers = endToEndHeaders(incoming.rawHeaders);
    if (method !== "HEAD" && !hasNoBody(status)) {
      // A small body has often come with its head, and whole it costs far less than as a stream.
      queueMicrotask(() => {
        const isWhole = incoming.complete && incoming.readableLength === length && length > 0;
        this.result.resolve({ status, headers, body: isWhole ? incoming.read() : { stream: incoming, length } });
      });
      return;
    }
    // Reading to the end, where discarding would cut it, returns the connection to the pool.
    incoming.resume();
    this.result.resolve({ status, headers, body: method === "HEAD" ? hollowBody(length) : undefined });
  }

  private upgrade(incoming: IncomingMessage, socket: Socket, head: Uint8Array): void {
    if (getHeader(incoming.rawHeaders, "upgrade")?.toLowerCase() !== "websocket") {
      socket.destroy();
      this.fail(new Error("it switched to another protocol than WebSocket"));
      return;
    }
    this.incoming = incoming;
    clearTimeout(this.timer);
    socket.setTimeout(this.origin.timeouts.idle_ms, () => socket.destroy());
    this.result.resolve(tunnelResponse(endToEndHeaders(incoming.rawHeaders), socket, head, this.proxy.tunnels));
  }

  private fail(cause: Error): void {
    if (this.failed) return;
    this.failed = true;
    clearTimeout(this.timer);
    const { incoming, origin } = this;
    const error =
      cause instanceof EdgeError
        ? cause
        : new EdgeError("origin-unreachable", `${origin.url.origin}: ${messageOf(cause)}`);
    this.result.reject(error);
    // What has arrived whole is still good, though the connection is not.
    if (incoming?.complete && error.code !== "client-closed") return void this.outgoing.socket?.destroy();
    if (incoming && error.code !== "client-closed") {
      const fields = { error: error.code, host: this.request.authority, path: this.request.path };
      this.proxy.log.throttled("broken-off", "error", `a response broke off: ${error.message}`, fields);
    }
    incoming?.destroy(error);
    this.outgoing.destroy();
  }
}
