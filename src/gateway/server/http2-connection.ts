import type { Buffer } from "node:buffer";
import { LINGER_MS } from "../../base/http/body.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import { type Http2Head, splitFields } from "../../base/http/v2/fields.ts";
import { BlockTooLarge, type Frame } from "../../base/http/v2/frame-reader.ts";
import {
  ErrorCode,
  Flag,
  FrameType,
  frame,
  PREFACE,
  SessionError,
  Setting,
  uint32,
} from "../../base/http/v2/frames.ts";
import { Http2Session, violation } from "../../base/http/v2/session.ts";
import { Http2Stream } from "../../base/http/v2/stream.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
import { Timeout } from "../../base/timeout.ts";
import type { Peer } from "./client-exchange.ts";
import {
  HEAD_TIMEOUT_MS,
  IDLE_TIMEOUT_MS,
  type OpenConnection,
  type ServerContext,
  STALLED_READER_MS,
} from "./context.ts";
import { Http2Exchange } from "./http2-exchange.ts";
import { badRequest, expectsContinue, headTooLarge, newRequest } from "./read-request.ts";

const MAX_STREAMS = 128;
/** Of all uploads of one connection that have arrived and that nothing has read yet. */
const WINDOW_BYTES = 8 * 1024 * 1024;
/** Heads are not subject to flow control, so with this much unsent the client's requests are not read. */
const MAX_BACKLOG_BYTES = 1024 * 1024;
/** How many streams that the node has reset are remembered, so that frames still on their way are no fault. */
const REMEMBERED_RESETS = 2 * MAX_STREAMS;

/** A request whose head has come in the current read. `head` is undefined if it is too large. */
interface Arrival {
  stream: Http2Stream;
  head: Http2Head | undefined;
}

/** The server's end of an HTTP/2 connection. WebSockets use HTTP/1.1 connections of their own. */
export class Http2Connection extends Http2Session implements OpenConnection {
  private readonly timeout = new Timeout(this);
  private waitsFor: "head" | "request" | "close" | undefined;
  private prefaceBytes = 0;
  private arrivals: Arrival[] = [];
  private resets: Set<number> | undefined;
  /** Set once a GOAWAY has been sent: the last stream that is served. */
  private lastServed: number | undefined;

  constructor(
    socket: Socket,
    private readonly peer: Peer,
    private readonly context: ServerContext,
  ) {
    super(socket, context.maxHeaderBytes, WINDOW_BYTES);
    this.greet([[Setting.maxConcurrentStreams, MAX_STREAMS]]);
    this.watch();
    context.track(this);
  }

  protected get lastPeerStreamId(): number {
    return this.lastServed ?? this.lastStreamId;
  }

  override onData(bytes: Buffer): void {
    const count = Math.min(bytes.length, PREFACE.length - this.prefaceBytes);
    if (count === 0) return void super.onData(bytes);
    const isPreface = PREFACE.startsWith(bytes.toString("latin1", 0, count), this.prefaceBytes);
    this.prefaceBytes = isPreface ? this.prefaceBytes + count : PREFACE.length;
    if (isPreface) super.onData(bytes.subarray(count));
    else this.fail(violation("the connection does not begin with the preface"));
  }

  override onProgress(): void {
    super.onProgress();
    if (this.socket.backlog < MAX_BACKLOG_BYTES) this.socket.resume();
    else this.socket.pause();
  }

  override onClose(error: Error | undefined): void {
    super.onClose(error);
    this.timeout.clear();
    this.peer.closed(error, this.context.log);
    this.context.untrack(this);
  }

  override forget(stream: Http2Stream, wasReset: boolean): void {
    super.forget(stream, wasReset);
    if (wasReset) this.rememberReset(stream.id);
    if (this.streams.size === 0) this.watch();
  }

  onTimeout(): void {
    if (this.waitsFor === "close") this.socket.destroy();
    else if (this.waitsFor === "request") this.drain();
    else this.fail(new SessionError(ErrorCode.enhanceYourCalm, `a head took over ${HEAD_TIMEOUT_MS} ms`));
  }

  drain(): void {
    if (this.lastServed !== undefined || this.failure) return;
    this.lastServed = this.lastStreamId;
    this.sendGoAway(ErrorCode.none);
    this.watch();
  }

  protected onHead({ stream: id, flags }: Frame, fields: HeaderList | undefined): void {
    if (id % 2 === 0) throw violation("a client has opened a stream with an even ID");
    if (id <= this.lastStreamId) {
      if (this.resets?.has(id)) return void this.spend();
      throw new SessionError(ErrorCode.streamClosed, "headers have come for a stream that is over");
    }
    const isRefused = this.lastServed !== undefined || this.streams.size >= MAX_STREAMS;
    const stream = this.open(id);
    const head = fields && splitFields(fields);
    stream.declaredLength = head?.length;
    if (isRefused) stream.reset(ErrorCode.refusedStream);
    else if (fields && !(head && isRequest(head))) stream.reset(ErrorCode.protocol);
    else if (flags & Flag.endStream) stream.endRemote();
    if (stream.closed) this.spend();
    else this.arrivals.push({ stream, head });
  }

  protected onLateData(id: number): void {
    if (this.resets?.has(id)) return;
    this.spend();
    this.rememberReset(id);
    this.send(frame(FrameType.reset, 0, id, uint32(ErrorCode.streamClosed)));
  }

  /** A client that is going away opens no more streams, and closes the connection itself. */
  protected onGoAway(): void {}

  protected afterRead(): void {
    const { arrivals } = this;
    if (arrivals.length > 0) this.arrivals = [];
    for (const arrival of arrivals) if (!arrival.stream.closed) this.serve(arrival);
    this.watch();
  }

  protected onFault(error: SessionError): void {
    if (error instanceof BlockTooLarge && error.stream > this.lastStreamId) {
      this.serve({ stream: this.open(error.stream), head: undefined });
    } else {
      const fields = { error: "bad-request", client: this.peer.address };
      this.context.log.throttled("http2", "info", `an HTTP/2 connection was closed: ${error.message}`, fields);
    }
    this.watch();
  }

  private open(id: number): Http2Stream {
    const stream = new Http2Stream(this, id, this.peerStreamWindow);
    stream.hasHead = true;
    this.lastStreamId = id;
    this.streams.add(id, stream);
    // The time of a head that is still coming starts now.
    this.waitsFor = undefined;
    this.timeout.clear();
    return stream;
  }

  private serve({ stream, head }: Arrival): void {
    const { context } = this;
    const exchange = new Http2Exchange(stream, this.socket, this.peer, context, head?.method);
    const { body, trailers } = stream.takeBody();
    try {
      if (!head) throw headTooLarge(this.maxHeaderBytes);
      const { method = "", path = "", authority, headers } = head;
      if (!/^[A-Z][A-Z_-]*$/.test(method)) throw badRequest("the method is not in upper-case letters");
      const host = authority ?? getHeader(headers, "host") ?? "";
      const request = newRequest(method, context.scheme, host, path, headers, exchange);
      request.body = body;
      request.trailers = trailers;
      if (!stream.remoteEnded && expectsContinue(headers)) stream.onFirstRead = () => exchange.inform(100, []);
      exchange.serve(request);
    } catch (error) {
      exchange.refuse(error);
    }
  }

  private rememberReset(id: number): void {
    this.resets ??= new Set();
    if (this.resets.add(id).size > REMEMBERED_RESETS) this.resets.delete(this.resets.values().next().value as number);
  }

  /** Sets the one timeout that applies. Frames that open no stream, such as pings, do not put it off. */
  private watch(): void {
    if (this.socket.closed || this.waitsFor === "close") return;
    const isIdle = this.streams.size === 0;
    if (this.failure || (isIdle && this.lastServed !== undefined)) {
      this.waitsFor = "close";
      this.timeout.set(this.failure ? LINGER_MS : STALLED_READER_MS);
      // A client still acknowledges what it reads, and that would reset a connection that is closed.
      if (!this.failure) this.socket.shutdown(() => this.timeout.set(LINGER_MS));
      return;
    }
    const wanted = !this.hasSettings || this.reader.withinHeaders ? "head" : isIdle ? "request" : undefined;
    if (wanted === this.waitsFor) return;
    this.waitsFor = wanted;
    if (wanted) this.timeout.set(wanted === "head" ? HEAD_TIMEOUT_MS : IDLE_TIMEOUT_MS);
    else this.timeout.clear();
  }
}

/** RFC 9113 sections 8.2.2 and 8.3.1. */
function isRequest({ method, scheme, path, status, hasHopFields }: Http2Head): boolean {
  if (status !== undefined || hasHopFields || method === undefined) return false;
  return method === "CONNECT" || (scheme !== undefined && Boolean(path));
}
