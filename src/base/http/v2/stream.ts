import { concat } from "../../bytes.ts";
import { type Body, MAX_WHOLE_BODY_BYTES } from "../body.ts";
import { areWellFormed, type HeaderList } from "../headers.ts";
import { type BodySender, IncomingBody } from "../incoming-body.ts";
import type { Trailers } from "../message.ts";
import { ErrorCode, Flag, FrameType, frame, frameHeader, MAX_FRAME_BYTES, uint32 } from "./frames.ts";
import { encodeFields } from "./hpack.ts";

/** What one stream may have on its way to the node. Over a round trip of 50 ms that is 20 MB a second. */
export const STREAM_WINDOW_BYTES: number = 1024 * 1024;

/** What a stream needs of its session. */
export interface StreamSession {
  /** How many bytes of DATA the connection takes now. */
  readonly sendRoom: number;
  send(frames: string): void;
  sendHeaders(stream: number, block: string, endStream: boolean): void;
  /** `wasCut` says that there was no room for more. */
  sendData(header: string, payload: Uint8Array, wasCut: boolean): void;
  /** Has the stream's `pump` called when there may be room again. */
  waitForRoom(stream: Http2Stream): void;
  /** The node no longer holds this many of the bytes that it has received. */
  release(bytes: number): void;
  /** `wasReset` says that the peer may still have frames for it on their way. */
  forget(stream: Http2Stream, wasReset: boolean): void;
}

export interface StreamListener {
  /** Bytes have been sent or received. If `blocked` is false, more may be written. */
  onProgress(): void;
  /** The last call. `errorCode` is undefined if both sides have ended in good order. */
  onClose(errorCode: number | undefined, cause: string): void;
}

/** One request and its response: their bodies, trailers and flow control. Heads are the business of the session. */
export class Http2Stream implements BodySender {
  listener: StreamListener | undefined;
  /** The head has come, and so may a body. */
  hasHead = false;
  remoteEnded = false;
  localEnded = false;
  closed = false;
  /** What `Content-Length` has declared of the incoming body. */
  declaredLength: number | undefined;
  /** Told when the incoming body is first asked for. */
  onFirstRead: (() => void) | undefined;
  private received = 0;
  private receiveWindow = STREAM_WINDOW_BYTES;
  /** Received bytes that the session has not been given back. */
  private held = 0;
  /** What has come before `takeBody`. */
  private early: Uint8Array[] = [];
  private body: IncomingBody | undefined;
  private discarding = false;
  private trailers: HeaderList | undefined;
  private readonly outgoing: Uint8Array[] = [];
  /** Set by `end`: the encoded trailers, or the empty text if there are none. */
  private ending: string | undefined;

  constructor(
    private readonly session: StreamSession,
    readonly id: number,
    public sendWindow: number,
  ) {}

  /** Something that was written is waiting for the peer to make room. */
  get blocked(): boolean {
    return this.outgoing.length > 0;
  }

  /** Call it once, at the end of the read that brought the head. A small body that has all come is given whole. */
  takeBody(): { body: Body; trailers: Trailers | undefined } {
    const { early, trailers, received } = this;
    this.early = [];
    if (this.remoteEnded && received <= MAX_WHOLE_BODY_BYTES) {
      this.onRead();
      return { body: received > 0 ? concat(early) : undefined, trailers: trailers && (() => trailers) };
    }
    const body = new IncomingBody(this);
    this.body = body;
    for (const bytes of early) body.supply(bytes);
    if (this.remoteEnded) body.finish(trailers);
    else if (this.closed) body.breakOff();
    return { body: { stream: body, length: this.declaredLength }, trailers: () => body.trailers };
  }

  /** Breaks the incoming body off, and from now on throws away what comes of it. The peer may end it anywhere. */
  discardRest(): void {
    this.body?.breakOff();
    this.body = undefined;
    this.early = [];
    this.declaredLength = undefined;
    this.discarding = true;
    this.topUp();
  }

  sendHead(block: string, endStream: boolean): void {
    if (this.closed) return;
    this.session.sendHeaders(this.id, block, endStream);
    if (endStream) this.endLocal();
  }

  /** Returns false if the writer should wait for `onProgress`. */
  write(bytes: Uint8Array): boolean {
    if (bytes.length > 0 && !this.closed) this.outgoing.push(bytes);
    this.pump();
    return !this.blocked;
  }

  end(last: Uint8Array | undefined, trailers: HeaderList | undefined): void {
    if (last?.length && !this.closed) this.outgoing.push(last);
    this.ending = trailers ? encodeFields(trailers) : "";
    this.pump();
  }

  /** Sends as much as there is room for, up to `share` bytes. Returns whether it sent any. */
  pump(share: number = Number.POSITIVE_INFINITY): boolean {
    const { session, outgoing } = this;
    if (this.closed || this.localEnded) return false;
    let sent = 0;
    for (let bytes = outgoing[0]; bytes; bytes = outgoing[0]) {
      const length = Math.min(bytes.length, MAX_FRAME_BYTES, this.sendWindow, session.sendRoom, share - sent);
      if (length <= 0) {
        session.waitForRoom(this);
        return sent > 0;
      }
      if (length < bytes.length) outgoing[0] = bytes.subarray(length);
      else outgoing.shift();
      const isLast = outgoing.length === 0 && this.ending === "";
      const header = frameHeader(length, FrameType.data, isLast ? Flag.endStream : 0, this.id);
      session.sendData(header, length < bytes.length ? bytes.subarray(0, length) : bytes, length < bytes.length);
      this.sendWindow -= length;
      sent += length;
    }
    if (this.ending === undefined) return sent > 0;
    if (this.ending !== "") session.sendHeaders(this.id, this.ending, true);
    else if (sent === 0) session.send(frameHeader(0, FrameType.data, Flag.endStream, this.id));
    this.endLocal();
    return true;
  }

  /** `length` is that of the frame with its padding. */
  receiveData(bytes: Uint8Array, length: number, endStream: boolean): void {
    this.held += length;
    this.receiveWindow -= length;
    this.received += bytes.length;
    if (this.remoteEnded) this.reset(ErrorCode.streamClosed, "it sent data after the end of its stream");
    else if (!this.hasHead) this.reset(ErrorCode.protocol, "it sent data before its head");
    else if (this.receiveWindow < 0) this.reset(ErrorCode.flowControl, "it sent more than flow control allows");
    // The next hop must get neither more nor less than was declared, or its connection would be out of step.
    else if (this.received > (this.declaredLength ?? this.received)) this.refuseLength();
    else if (this.body) this.body.supply(bytes);
    else if (!this.discarding) this.early.push(bytes);
    if (this.closed) return;
    if (endStream) this.endRemote();
    if (this.body || this.discarding) this.topUp();
    if (!this.closed) this.listener?.onProgress();
  }

  /** `fields` is undefined if they were too large. */
  receiveTrailers(fields: HeaderList | undefined, endStream: boolean): void {
    if (this.remoteEnded) this.reset(ErrorCode.streamClosed, "it sent headers after the end of its stream");
    else if (!endStream || !fields || !areWellFormed(fields))
      this.reset(ErrorCode.protocol, "its trailers are malformed");
    else {
      this.trailers = fields;
      this.endRemote();
    }
  }

  endRemote(): void {
    if (this.received !== (this.declaredLength ?? this.received)) return void this.refuseLength();
    this.remoteEnded = true;
    this.body?.finish(this.trailers);
    if (this.localEnded) this.close(undefined, "");
  }

  /** Ends the stream and tells the peer. `cause` says what the peer did, if it is at fault. */
  reset(errorCode: number, cause = ""): void {
    if (this.closed) return;
    this.session.send(frame(FrameType.reset, 0, this.id, uint32(errorCode)));
    this.close(errorCode, cause, true);
  }

  close(errorCode: number | undefined, cause: string, wasReset = false): void {
    if (this.closed) return;
    this.closed = true;
    this.outgoing.length = 0;
    this.listener?.onClose(errorCode, cause);
    this.body?.breakOff();
    this.session.release(this.held);
    this.held = 0;
    this.session.forget(this, wasReset);
  }

  onRead(): void {
    const { onFirstRead } = this;
    this.onFirstRead = undefined;
    onFirstRead?.();
    this.topUp();
  }

  onCancel(): void {
    this.topUp();
    this.listener?.onProgress();
  }

  /** Whether the reader of the incoming body has given up on it. */
  get bodyCancelled(): boolean {
    return this.body?.destroyed === true && !this.remoteEnded;
  }

  /** Lets the peer send as much again as has been read. */
  private topUp(): void {
    if (this.closed) return;
    const unread = this.body?.unread ?? 0;
    this.session.release(this.held - unread);
    this.held = unread;
    const increment = STREAM_WINDOW_BYTES - unread - this.receiveWindow;
    if (increment < STREAM_WINDOW_BYTES / 4 || this.remoteEnded || this.bodyCancelled) return;
    this.receiveWindow += increment;
    this.session.send(frame(FrameType.windowUpdate, 0, this.id, uint32(increment)));
  }

  private endLocal(): void {
    this.localEnded = true;
    if (this.remoteEnded) this.close(undefined, "");
  }

  private refuseLength(): void {
    this.reset(ErrorCode.protocol, "its body is not as long as Content-Length says");
  }
}
