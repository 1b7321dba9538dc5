import { hollowBody } from "../../base/http/body.ts";
import { type HeaderList, passedHeaders } from "../../base/http/headers.ts";
import { hasNoBody } from "../../base/http/message.ts";
import { type Http2Head, splitFields } from "../../base/http/v2/fields.ts";
import type { Frame } from "../../base/http/v2/frame-reader.ts";
import { ErrorCode, Flag, MAX_31_BITS, PREFACE, Setting } from "../../base/http/v2/frames.ts";
import { encodeField, encodeFields } from "../../base/http/v2/hpack.ts";
import { Http2Session, violation } from "../../base/http/v2/session.ts";
import { Http2Stream, STREAM_WINDOW_BYTES, type StreamListener } from "../../base/http/v2/stream.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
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

/** More requests than this go on another connection, whatever the origin would allow. */
const MAX_STREAMS = 100;
/** Room for every stream's window, since different clients share the connection and a slow one must not stop the rest. */
const WINDOW_BYTES = (MAX_STREAMS + 1) * STREAM_WINDOW_BYTES;

/** The node's end of an HTTP/2 connection to an origin. */
export class Http2Client extends Http2Session implements OriginConnection {
  /** Counts reads, to tell a connection that has fallen silent from a request that is slow. */
  reads = 0;
  protected readonly lastPeerStreamId = 0;
  private readonly idle = new Timeout(this);
  private arrivals: Http2Request[] = [];
  private isReady = false;
  /** It takes no more requests, and closes after the last. */
  private retired = false;

  constructor(
    socket: Socket,
    private readonly owner: ConnectionOwner,
  ) {
    super(socket, MAX_RESPONSE_HEAD_BYTES, WINDOW_BYTES);
    this.send(PREFACE);
    this.greet([[Setting.enablePush, 0]]);
  }

  get hasRoom(): boolean {
    return !this.retired && !this.failure && this.streams.size < Math.min(MAX_STREAMS, this.peerMaxStreams);
  }

  request(head: OutgoingHead, listener: ResponseListener): OriginStream {
    let block = encodeField(":method", head.method) + encodeField(":scheme", head.scheme);
    block += encodeField(":authority", head.authority) + encodeField(":path", head.target) + encodeFields(head.headers);
    if (statesLength(head)) block += encodeField("content-length", `${head.length}`);
    // gRPC servers refuse a request without it.
    block += encodeField("te", "trailers");
    this.lastStreamId = this.lastStreamId === 0 ? 1 : this.lastStreamId + 2;
    this.retired ||= this.lastStreamId === MAX_31_BITS;
    const stream = new Http2Stream(this, this.lastStreamId, this.peerStreamWindow);
    this.streams.add(stream.id, stream);
    this.idle.clear();
    stream.sendHead(block, head.length === 0 && !head.hasTrailers);
    return new Http2Request(this, stream, head.method === "HEAD", listener);
  }

  retire(): void {
    this.retired = true;
    if (this.streams.size === 0) this.close();
  }

  close(): void {
    if (!this.failure) this.sendGoAway(ErrorCode.none);
    this.socket.flush();
    this.socket.destroy();
  }

  override forget(stream: Http2Stream, wasReset: boolean): void {
    super.forget(stream, wasReset);
    // The stream's response may have yet to be handed over, so even a retired connection closes in a later turn.
    if (this.streams.size === 0 && !this.socket.closed) this.idle.set(this.retired ? 0 : this.owner.idleMs);
  }

  override onClose(error: Error | undefined): void {
    this.idle.clear();
    this.failure ??= error;
    this.owner.onGone(this, this.failure);
    super.onClose(error);
  }

  onTimeout(): void {
    this.close();
  }

  protected onHead(
    { stream: id, flags }: Frame,
    fields: HeaderList | undefined,
    stream: Http2Stream | undefined,
  ): void {
    if (id > this.lastStreamId || id % 2 === 0) throw violation("headers have come for a stream that was never opened");
    if (!stream) return;
    const request = stream.listener as Http2Request;
    const head = fields && splitFields(fields);
    const status = /^[1-9]\d\d$/.test(head?.status ?? "") ? Number(head?.status) : undefined;
    const endStream = (flags & Flag.endStream) !== 0;
    if (!head || status === undefined || status === 101 || (status < 200 && endStream)) {
      stream.reset(ErrorCode.protocol, `its head is ${fields ? "malformed" : `over ${MAX_RESPONSE_HEAD_BYTES} bytes`}`);
    } else if (status < 200) request.listener?.onInterim(status, passedHeaders(head.headers));
    else {
      request.head = head;
      stream.hasHead = true;
      stream.declaredLength = request.isHead || hasNoBody(status) ? 0 : head.length;
      this.arrivals.push(request);
      if (endStream) stream.endRemote();
    }
  }

  /** The node has cancelled the request, and the origin did not know yet. */
  protected onLateData(): void {}

  protected onGoAway(lastStreamId: number): void {
    this.retire();
    for (const stream of this.streams.values()) {
      if (stream.id > lastStreamId) stream.close(ErrorCode.refusedStream, "it is closing the connection");
    }
  }

  protected afterRead(): void {
    this.reads++;
    const { arrivals } = this;
    if (arrivals.length > 0) this.arrivals = [];
    for (const request of arrivals) request.deliver();
    // No request is sent before the origin has said how many it takes.
    if (this.isReady || !this.hasSettings || this.socket.closed) return;
    this.isReady = true;
    this.idle.set(this.owner.idleMs);
    this.owner.onReady(this);
  }

  protected onFault(error: Error): void {
    if (!this.hasSettings) this.failure = new Error("it does not speak HTTP/2; give its URL as http://");
    else this.failure = new Error(`it broke the rules of HTTP/2: ${error.message}`);
    this.idle.set(0);
    this.retired = true;
  }
}

/** One request on an HTTP/2 connection to an origin. */
class Http2Request implements OriginStream, StreamListener {
  /** The head of the final response, until it has been delivered. */
  head: Http2Head | undefined;
  private readonly readsAtStart: number;

  constructor(
    private readonly session: Http2Client,
    private readonly stream: Http2Stream,
    readonly isHead: boolean,
    public listener: ResponseListener | undefined,
  ) {
    stream.listener = this;
    this.readsAtStart = session.reads;
  }

  get blocked(): boolean {
    return this.stream.blocked;
  }

  get answered(): boolean {
    return this.stream.remoteEnded;
  }

  write(bytes: Uint8Array): void {
    this.stream.write(bytes);
  }

  end(last: Uint8Array | undefined, trailers: HeaderList | undefined): void {
    this.stream.end(last, trailers);
  }

  abort(timedOut: boolean): void {
    this.listener = undefined;
    this.stream.reset(ErrorCode.cancel);
    // The connection may be dead with no word of it, and every later request would wait as long.
    if (timedOut && this.session.reads === this.readsAtStart) this.session.retire();
  }

  /** Hands the response over, with as much of its body as has come in the same read. */
  deliver(): void {
    const { head, listener } = this;
    if (!head || !listener) return;
    this.head = undefined;
    const status = Number(head.status);
    const { body, trailers } = this.stream.takeBody();
    const isEmpty = this.isHead || hasNoBody(status);
    // The end of the stream may come later than the head.
    if (isEmpty && body && "stream" in body) body.stream.resume();
    listener.onResponse({
      status,
      headers: passedHeaders(head.headers),
      body: !isEmpty ? body : hasNoBody(status) ? undefined : hollowBody(head.length),
      trailers,
    });
  }

  onProgress(): void {
    if (!this.stream.bodyCancelled) return void this.listener?.onProgress();
    this.listener?.onClose(undefined, "sent");
    this.abort(false);
  }

  onClose(errorCode: number | undefined, cause: string): void {
    if (this.answered) this.deliver();
    const { listener, stream } = this;
    this.listener = undefined;
    const isStale = !stream.hasHead && this.session.reads === this.readsAtStart && stream.id > 1;
    const failure =
      errorCode === ErrorCode.refusedStream && !stream.hasHead ? "unprocessed" : isStale ? "stale" : "sent";
    listener?.onClose(this.answered ? undefined : new Error(cause), failure);
  }
}
