import type { Buffer } from "node:buffer";
import { type Body, hollowBody } from "../../base/http/body.ts";
import { getHeader, type HeaderList, passedHeaders } from "../../base/http/headers.ts";
import { type BodySender, IncomingBody } from "../../base/http/incoming-body.ts";
import { hasNoBody } from "../../base/http/message.ts";
import { fieldLines, lastChunk, writeChunk } from "../../base/http/v1/encoder.ts";
import { type ResponseHead, ResponseParser } from "../../base/http/v1/response-parser.ts";
import { NO_HANDLER, type Socket, type SocketHandler } from "../../base/platform/sockets/socket.ts";
import { Timeout } from "../../base/timeout.ts";
import {
  type ConnectionOwner,
  MAX_RESPONSE_HEAD_BYTES,
  type OriginConnection,
  type OriginStream,
  type OutgoingHead,
  type ResponseListener,
  statesLength,
} from "./origin-connection.ts";

/** With this much of a body unread, the socket is not read. */
const READ_AHEAD_BYTES = 64 * 1024;

/** The node's end of an HTTP/1.1 connection to an origin. It carries one request at a time, and is that request's stream. */
export class Http1Client implements SocketHandler, OriginConnection, OriginStream, BodySender {
  answered = false;
  private readonly parser = new ResponseParser(MAX_RESPONSE_HEAD_BYTES);
  private readonly idle = new Timeout(this);
  private listener: ResponseListener | undefined;
  private body: IncomingBody | undefined;
  private wasIdle = false;
  private websocket = false;
  private chunked = false;
  private requestEnded = false;
  private hasReceived = false;
  /** How long the connection may be kept after this request. */
  private keepMs = 0;

  constructor(
    private readonly socket: Socket,
    private readonly owner: ConnectionOwner,
  ) {
    socket.handler = this;
  }

  get blocked(): boolean {
    return this.socket.backlog > 0;
  }

  /** While it was idle, the origin has sent something, which would be taken for the next response. */
  get isSpoiled(): boolean {
    return this.socket.hasUndelivered;
  }

  request(head: OutgoingHead, listener: ResponseListener): OriginStream {
    const { method, length } = head;
    this.chunked = length === undefined || head.hasTrailers;
    let text = `${method} ${head.target} HTTP/1.1\r\nhost: ${head.authority}\r\n${fieldLines(head.headers)}`;
    if (this.chunked) text += "transfer-encoding: chunked\r\n";
    else if (statesLength(head)) text += `content-length: ${length}\r\n`;
    text += head.websocket ? "connection: upgrade\r\nupgrade: websocket\r\n\r\n" : "Connection: keep-alive\r\n\r\n";
    this.socket.write(text);
    // An origin may want to answer before the first byte of a body has come.
    this.socket.flushSoon();
    this.idle.clear();
    this.listener = listener;
    this.parser.answersHead = method === "HEAD";
    this.websocket = head.websocket;
    this.answered = false;
    this.requestEnded = false;
    this.hasReceived = false;
    return this;
  }

  write(bytes: Uint8Array): void {
    if (this.chunked) writeChunk(this.socket, bytes);
    else this.socket.write(bytes);
    this.socket.flushSoon();
  }

  end(last: Uint8Array | undefined, trailers: HeaderList | undefined): void {
    if (last) this.write(last);
    if (this.chunked) this.socket.write(lastChunk(trailers));
    this.socket.flushSoon();
    this.requestEnded = true;
    if (this.answered) this.settle();
  }

  abort(): void {
    this.listener = undefined;
    this.socket.destroy();
  }

  close(): void {
    this.socket.destroy();
  }

  /** Starts the time for which it waits in its pool. */
  rest(ms: number = this.owner.idleMs): void {
    this.wasIdle = true;
    this.idle.set(ms);
  }

  /** Throws `MalformedMessage`, which closes the socket. */
  onData(bytes: Buffer): void {
    // Bytes that answer no request would be taken for the next response.
    if (!this.listener || this.answered) return void this.socket.destroy();
    this.hasReceived = true;
    this.parser.push(bytes);
    if (this.body) this.readBody(this.body);
    while (this.listener && !this.body && !this.answered) {
      const head = this.parser.readHead();
      if (!head) return;
      if (head.status >= 200) this.receiveResponse(head, this.listener);
      else if (head.status === 101) return void this.upgrade(head, this.listener);
      else this.listener.onInterim(head.status, passedHeaders(head.headers));
    }
    if (this.answered) this.settle();
    else this.listener?.onProgress();
  }

  onProgress(): void {
    if (this.answered && this.requestEnded) this.settle();
    else this.listener?.onProgress();
  }

  onEnd(): void {
    if (!this.socket.wasReset) this.parser.close();
    if (this.body) this.readBody(this.body);
    this.socket.destroy();
  }

  onClose(error: Error | undefined): void {
    const { listener, body, answered } = this;
    this.listener = undefined;
    this.idle.clear();
    this.owner.onGone(this, error);
    const cause = error ?? new Error(`it closed the connection ${body ? "within its" : "without a"} response`);
    listener?.onClose(answered ? undefined : cause, this.wasIdle && !this.hasReceived ? "stale" : "sent");
    body?.breakOff();
  }

  onTimeout(): void {
    this.socket.destroy();
  }

  onRead(): void {
    if ((this.body?.unread ?? 0) < READ_AHEAD_BYTES) this.socket.resume();
  }

  onCancel(): void {
    this.answered = true;
    this.socket.destroy();
  }

  private receiveResponse(head: ResponseHead, listener: ResponseListener): void {
    const { parser } = this;
    const { status, framing } = head;
    this.keepMs = head.keepAlive && !this.websocket ? keepAliveMs(head.headers, this.owner.idleMs) : 0;
    let body: Body;
    if (typeof framing === "number" && framing <= parser.buffered) {
      // A small body has often come with its head, and whole it costs far less than as a stream.
      body = parser.answersHead && !hasNoBody(status) ? hollowBody(head.length) : parser.readBody();
      this.answered = true;
    } else {
      this.body = new IncomingBody(this);
      body = { stream: this.body, length: head.length };
    }
    const chunks = framing === "chunked" ? this.body : undefined;
    // Before the head is passed on, so that a body which is malformed from its start still gets the client a 502.
    if (this.body) this.readBody(this.body);
    listener.onResponse({
      status,
      headers: passedHeaders(head.headers),
      body,
      trailers: chunks && (() => chunks.trailers),
    });
  }

  private readBody(body: IncomingBody): void {
    const { parser } = this;
    // The reader of a body that has just come with its head has had no turn yet, and will most likely keep up.
    const isNew = body.unread === 0 && body.readableFlowing === null;
    for (let piece = parser.readBody(); piece; piece = parser.readBody()) body.supply(piece);
    if (parser.bodyComplete) {
      this.body = undefined;
      this.answered = true;
      body.finish(parser.trailers);
    }
    if (this.body && !isNew && body.unread >= READ_AHEAD_BYTES) this.socket.pause();
    else this.socket.resume();
  }

  private upgrade({ headers }: ResponseHead, listener: ResponseListener): void {
    if (!this.websocket) throw new Error("it answered 101 unasked");
    if (getHeader(headers, "upgrade")?.toLowerCase() !== "websocket") {
      throw new Error("it switched to another protocol than WebSocket");
    }
    this.listener = undefined;
    this.socket.handler = NO_HANDLER;
    this.owner.onGone(this, undefined);
    listener.onUpgrade(passedHeaders(headers), this.socket, this.parser.takeRest());
  }

  /** The whole response has arrived. An origin that keeps the connection may still be reading the request. */
  private settle(): void {
    const { listener } = this;
    if (!listener) return;
    if (this.keepMs === 0 || this.parser.buffered > 0) return void this.socket.destroy();
    if (!this.requestEnded || this.blocked) return void listener.onProgress();
    this.listener = undefined;
    listener.onClose(undefined, "sent");
    this.rest(this.keepMs);
    this.owner.onReady(this);
  }
}

/** A second less than the origin says it will wait, so that no request meets a connection that is just closing. */
function keepAliveMs(headers: HeaderList, mostMs: number): number {
  const hint = getHeader(headers, "keep-alive");
  const seconds = hint === undefined ? undefined : /\btimeout=(\d+)/.exec(hint)?.[1];
  return seconds === undefined ? mostMs : Math.max(0, Math.min(mostMs, 1000 * (Number(seconds) - 1)));
}
