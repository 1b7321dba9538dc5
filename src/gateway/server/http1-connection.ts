import type { Buffer } from "node:buffer";
import { setImmediate } from "node:timers";
import { LINGER_MS, MAX_WHOLE_BODY_BYTES } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { type BodySender, IncomingBody } from "../../base/http/incoming-body.ts";
import type { EdgeRequest, Upgrade } from "../../base/http/message.ts";
import { HeadTooLarge, MalformedMessage } from "../../base/http/v1/parser.ts";
import { countRequests, type RequestHead, RequestParser } from "../../base/http/v1/request-parser.ts";
import { PREFACE } from "../../base/http/v2/frames.ts";
import type { Socket, SocketHandler } from "../../base/platform/sockets/socket.ts";
import { SocketStream } from "../../base/platform/sockets/socket-stream.ts";
import { Timeout } from "../../base/timeout.ts";
import type { Peer } from "./client-exchange.ts";
import {
  HEAD_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  type OpenConnection,
  type ServerContext,
  STALLED_READER_MS,
} from "./context.ts";
import { Http1Exchange, type Http1Transport } from "./http1-exchange.ts";
import { Http2Connection } from "./http2-connection.ts";
import { badRequest, expectsContinue, headTooLarge, readHttp1Request } from "./read-request.ts";

/** With this much of a body or of pipelined requests unread, the socket is not read. */
const READ_AHEAD_BYTES = 64 * 1024;
/** Pipelined requests that may wait on one connection. More close it. */
const MAX_PIPELINED = 256;
/** They are counted again after this much, so that bytes which come one by one do not each cause a count. */
const RECOUNT_BYTES = 4096;
const PREFACE_LINE = PREFACE.slice(0, PREFACE.indexOf("\n") + 1);

type Phase =
  /** Between requests. */
  | "idle"
  | "head"
  /** A request is being answered. Its body may still be arriving. */
  | "serving"
  /** All of the response has been written, and the client has yet to read some of it. */
  | "sending"
  /** The response has been sent, and the request's body is still arriving. */
  | "receiving"
  /** What the client sends is ignored. */
  | "closing";

/**
 * The server's end of an HTTP/1.1 connection. It serves one request at a time: a client may send many without reading,
 * and if all were served at once the node would hold all of their responses.
 */
export class Http1Connection implements SocketHandler, Http1Transport, BodySender, OpenConnection {
  private readonly parser: RequestParser;
  private readonly timeout = new Timeout(this);
  private phase: Phase = "head";
  private exchange: Http1Exchange | undefined;
  /** The request's body while it is arriving. Once destroyed, it drops what it is given. */
  private body: IncomingBody | undefined;
  /** The client waits for `100 Continue`, which it gets only if something reads the body. */
  private owesContinue = false;
  private uncountedBytes = 0;
  /** A plain connection may turn out to be HTTP/2 until its first request. */
  private mayBeHttp2: boolean;

  constructor(
    readonly socket: Socket,
    readonly peer: Peer,
    readonly context: ServerContext,
  ) {
    this.parser = new RequestParser(context.maxHeaderBytes);
    this.mayBeHttp2 = context.scheme === "http";
    this.timeout.set(HEAD_TIMEOUT_MS);
    socket.handler = this;
    context.track(this);
  }

  onData(bytes: Buffer): void {
    if (this.phase === "closing") return;
    this.parser.push(bytes);
    this.advance();
    if (this.pipelinesTooMany(bytes.length)) this.socket.destroy();
  }

  onProgress(): void {
    if (this.phase !== "sending") this.exchange?.onProgress();
    else if (this.socket.backlog === 0) this.onResponseSent();
    else this.timeout.set(STALLED_READER_MS);
  }

  /** A client that closes its sending side has left, and what it has asked for is cancelled. */
  onEnd(): void {
    if (this.phase === "closing" || this.phase === "idle") this.close(false);
    else this.socket.destroy();
  }

  onClose(error: Error | undefined): void {
    this.phase = "closing";
    this.timeout.clear();
    this.body?.breakOff();
    this.exchange?.finish(false);
    this.peer.closed(error, this.context.log);
    this.context.untrack(this);
  }

  onTimeout(): void {
    if (this.phase !== "head") return void this.socket.destroy();
    this.refuse(new EdgeError("request-timeout", `the request's head took over ${HEAD_TIMEOUT_MS} ms`));
  }

  drain(): void {
    if ((this.phase === "idle" || this.phase === "head") && this.parser.buffered === 0) this.close(false);
  }

  onRead(): void {
    if (this.owesContinue && this.body && !this.exchange?.responding) {
      this.owesContinue = false;
      this.exchange?.inform(100, []);
    }
    this.throttle();
  }

  onCancel(): void {
    if (this.phase === "receiving") this.socket.destroy();
    else this.throttle();
  }

  mayPersist(): boolean {
    // A client that has not been asked for its body may send it or not, so where the next request starts is unknown.
    return !this.context.draining && !(this.body && this.owesContinue);
  }

  onResponseWritten(): void {
    this.socket.flushSoon();
    if (this.socket.closed) return;
    if (this.socket.backlog === 0) return void this.onResponseSent();
    this.phase = "sending";
    this.timeout.set(STALLED_READER_MS);
    // The client may read nothing until it has sent all of its body.
    if (this.body?.listenerCount("data") === 0) this.body.destroy();
  }

  upgrade(takeOver: Upgrade): void {
    const stream = new SocketStream(this.socket);
    this.phase = "closing";
    stream.on("error", () => undefined).once("close", () => this.onClose(undefined));
    this.socket.resume();
    takeOver(stream, this.parser.takeRest());
  }

  private advance(): void {
    try {
      if (this.body) this.readBody(this.body);
      if (this.phase === "idle" || this.phase === "head") this.readHead();
    } catch (error) {
      if (!(error instanceof MalformedMessage)) throw error;
      this.refuse(error instanceof HeadTooLarge ? headTooLarge(this.parser.maxHeadBytes) : badRequest(error.message));
    }
    this.throttle();
  }

  private pipelinesTooMany(newBytes: number): boolean {
    const { parser } = this;
    if (!this.exchange || this.body || parser.buffered === 0) return false;
    this.uncountedBytes += newBytes;
    if (this.uncountedBytes < RECOUNT_BYTES) return false;
    this.uncountedBytes = 0;
    return countRequests(parser.peek(), parser.maxHeadBytes) > MAX_PIPELINED;
  }

  private throttle(): void {
    if (this.socket.handler !== this) return;
    const isReadingAhead = this.phase !== "head" && this.phase !== "closing";
    const unread = this.body ? this.body.unread : this.parser.buffered;
    if (isReadingAhead && unread >= READ_AHEAD_BYTES) this.socket.pause();
    else this.socket.resume();
  }

  private readHead(): void {
    const { parser, context } = this;
    if (this.mayBeHttp2 && parser.startsWith(PREFACE_LINE)) {
      this.timeout.clear();
      new Http2Connection(this.socket, this.peer, context).onData(parser.takeRest());
      return void context.untrack(this);
    }
    parser.maxHeadBytes = context.maxHeaderBytes;
    const head = parser.readHead();
    if (head) this.serve(head);
    else if (this.phase === "idle" && parser.buffered > 0) {
      this.phase = "head";
      this.timeout.set(HEAD_TIMEOUT_MS);
    }
  }

  private serve(head: RequestHead): void {
    const exchange = new Http1Exchange(this, head);
    this.exchange = exchange;
    this.phase = "serving";
    this.mayBeHttp2 = false;
    this.timeout.clear();
    let request: EdgeRequest;
    try {
      request = readHttp1Request(head, this.context.scheme, exchange);
    } catch (error) {
      head.keepAlive = false;
      return void exchange.refuse(error);
    }
    // What follows a handshake is not HTTP, whatever the answer is.
    if (request.websocket) head.keepAlive = false;
    if (head.framing !== 0) this.attachBody(request, head);
    exchange.serve(request);
  }

  private attachBody(request: EdgeRequest, { framing, headers, version }: RequestHead): void {
    const length = typeof framing === "number" ? framing : undefined;
    if (length !== undefined && length <= Math.min(this.parser.buffered, MAX_WHOLE_BODY_BYTES)) {
      request.body = this.parser.readBody();
      return;
    }
    const body = new IncomingBody(this);
    this.body = body;
    this.owesContinue = version === "1.1" && expectsContinue(headers);
    request.body = { stream: body, length };
    if (length === undefined) request.trailers = () => body.trailers;
    this.readBody(body);
  }

  private readBody(body: IncomingBody): void {
    const { parser } = this;
    for (let piece = parser.readBody(); piece; piece = parser.readBody()) body.supply(piece);
    if (!parser.bodyComplete || this.body !== body) return;
    this.body = undefined;
    body.finish(parser.trailers);
    if (this.phase === "receiving") this.afterExchange();
  }

  /** Answers what cannot be read, unless that would land inside another response, and ends the connection. */
  private refuse(error: EdgeError): void {
    const { exchange: earlier, body } = this;
    if (earlier?.responding) return void this.socket.destroy();
    this.body = undefined;
    this.parser.takeRest();
    this.phase = "serving";
    this.exchange = new Http1Exchange(this, undefined);
    this.exchange.refuse(error);
    body?.breakOff();
    earlier?.finish(false);
  }

  private onResponseSent(): void {
    const { body } = this;
    // An origin may answer early and read on. Its exchange bounds the pauses of that upload.
    const isRead = body !== undefined && !body.destroyed && body.listenerCount("data") > 0;
    if (!isRead) body?.destroy();
    this.phase = "receiving";
    this.exchange?.finish(true);
    if (this.socket.closed) return;
    if (!this.body || (this.exchange?.closes && (!isRead || this.owesContinue))) this.afterExchange();
    else if (isRead) this.timeout.clear();
    else this.timeout.set(LINGER_MS);
  }

  private afterExchange(): void {
    const { exchange, parser } = this;
    this.exchange = undefined;
    if (exchange?.closes || this.context.draining) {
      return void this.close(this.body !== undefined || parser.buffered > 0 || exchange?.wasRefused === true);
    }
    this.phase = "idle";
    this.timeout.set(IDLE_TIMEOUT_MS);
    // In a later turn, so that one client's pipeline cannot keep the thread from the others.
    if (parser.buffered > 0) setImmediate(() => this.socket.closed || this.advance());
  }

  /**
   * Closing a socket with unread bytes resets it, which may take the response along. So if the client `maySend` more,
   * that is read and dropped for a while (RFC 9112 section 9.6).
   */
  private close(maySend: boolean): void {
    this.phase = "closing";
    this.parser.takeRest();
    this.body?.breakOff();
    this.timeout.set(STALLED_READER_MS);
    this.socket.resume();
    if (maySend) this.socket.shutdown(() => this.timeout.set(LINGER_MS));
    else this.socket.end();
  }
}
