/** What both ends of an HTTP/2 connection do alike (RFC 9113): settings, flow control, and the bounds on a peer. */

import type { Buffer } from "node:buffer";
import { messageOf } from "../../errors.ts";
import { IdTable } from "../../id-table.ts";
import type { Socket, SocketHandler } from "../../platform/sockets/socket.ts";
import type { HeaderList } from "../headers.ts";
import { type Frame, FrameReader } from "./frame-reader.ts";
import {
  DEFAULT_WINDOW_BYTES,
  ErrorCode,
  Flag,
  FrameType,
  frame,
  headerFrames,
  MAX_31_BITS,
  MAX_FRAME_BYTES,
  SessionError,
  Setting,
  settingsFrame,
  uint32,
} from "./frames.ts";
import { EMPTY_TABLE, HpackDecoder } from "./hpack.ts";
import { type Http2Stream, STREAM_WINDOW_BYTES, type StreamSession } from "./stream.ts";

/** Streams that wait for room take turns of this size. */
const SHARE_BYTES = 64 * 1024;
const WINDOW_UPDATE_BYTES = 256 * 1024;

/**
 * Frames that carry no message, such as pings, settings and resets, are paid for from an allowance. It grows back with
 * time and with every frame of a message that the node sends. A peer that uses it up loses its connection.
 */
const ALLOWANCE = { most: 1000, perSecond: 100, perFrameSent: 4 } as const;

/** Raising a stream's window by less than this counts as such a frame. */
const SMALL_INCREMENT_BYTES = 1024;

/** The payload lengths that some types of frame must have. */
const FIXED_LENGTHS: Readonly<Record<number, number>> = {
  [FrameType.priority]: 5,
  [FrameType.reset]: 4,
  [FrameType.ping]: 8,
  [FrameType.windowUpdate]: 4,
};

export abstract class Http2Session implements SocketHandler, StreamSession {
  /** Stream IDs are odd, so an odd number of slots has them all used. */
  protected readonly streams = new IdTable<Http2Stream>(63);
  protected readonly reader: FrameReader;
  /** The highest ID that a stream has been opened with. */
  protected lastStreamId = 0;
  protected hasSettings = false;
  protected peerMaxStreams: number = Number.POSITIVE_INFINITY;
  protected peerStreamWindow = DEFAULT_WINDOW_BYTES;
  /** The connection is closing, and nothing more is read from it. */
  protected failure: Error | undefined;
  private readonly decoder = new HpackDecoder();
  private readonly waiting = new Set<Http2Stream>();
  private sendWindow = DEFAULT_WINDOW_BYTES;
  private receiveWindow: number;
  private released = 0;
  private blockPrefix = "";
  private allowance: number = ALLOWANCE.most;
  private refilledAt = performance.now();

  /** `windowBytes` bounds what all of the streams together may have received and not yet passed on. */
  constructor(
    protected readonly socket: Socket,
    protected readonly maxHeaderBytes: number,
    private readonly windowBytes: number,
  ) {
    this.receiveWindow = windowBytes;
    // Huffman coding can make a field four times as long.
    this.reader = new FrameReader(4 * maxHeaderBytes + MAX_FRAME_BYTES, this);
    socket.handler = this;
  }

  /** A header block that is not trailers. `fields` is undefined if it is too large, and `stream` if it is not open. */
  protected abstract onHead(frame: Frame, fields: HeaderList | undefined, stream: Http2Stream | undefined): void;
  /** DATA has come for a stream that is over. */
  protected abstract onLateData(stream: number): void;
  protected abstract onGoAway(lastStreamId: number): void;
  /** All frames of one read have been handled. */
  protected abstract afterRead(): void;
  /** The peer has broken the protocol, and the connection is about to end. */
  protected abstract onFault(error: SessionError): void;
  /** The ID of the last stream that the peer has opened. */
  protected abstract get lastPeerStreamId(): number;

  get sendRoom(): number {
    return this.socket.backlog > 0 ? 0 : this.sendWindow;
  }

  send(frames: string): void {
    this.socket.write(frames);
    this.socket.flushSoon();
  }

  sendHeaders(stream: number, block: string, endStream: boolean): void {
    this.allowance += ALLOWANCE.perFrameSent;
    this.send(headerFrames(stream, this.blockPrefix + block, endStream));
    this.blockPrefix = "";
  }

  sendData(header: string, payload: Uint8Array, wasCut: boolean): void {
    // A peer that opens its window a few bytes at a time gets back only what that has cost it.
    this.allowance += wasCut && payload.length < SMALL_INCREMENT_BYTES ? 1 : ALLOWANCE.perFrameSent;
    this.sendWindow -= payload.length;
    this.send(header);
    this.socket.write(payload);
  }

  waitForRoom(stream: Http2Stream): void {
    this.waiting.add(stream);
  }

  release(bytes: number): void {
    this.released += bytes;
    if (this.released < WINDOW_UPDATE_BYTES) return;
    this.send(frame(FrameType.windowUpdate, 0, 0, uint32(this.released)));
    this.receiveWindow += this.released;
    this.released = 0;
  }

  forget(stream: Http2Stream, _wasReset: boolean): void {
    this.streams.delete(stream.id);
    if (this.waiting.size > 0) this.waiting.delete(stream);
  }

  onData(bytes: Buffer): void {
    if (this.failure) return;
    try {
      this.reader.push(bytes);
    } catch (error) {
      if (!(error instanceof SessionError)) throw error;
      return void this.fail(error);
    }
    this.afterRead();
    this.onProgress();
  }

  /** Gives each stream that is waiting its turn, for as long as there is room. */
  onProgress(): void {
    for (let moved = this.waiting.size > 0; moved; ) {
      moved = false;
      for (const stream of [...this.waiting]) {
        if (this.sendRoom <= 0) return;
        this.waiting.delete(stream);
        if (!stream.pump(SHARE_BYTES)) continue;
        moved = true;
        if (!stream.closed) stream.listener?.onProgress();
      }
    }
  }

  onEnd(): void {
    this.socket.destroy();
  }

  onClose(error: Error | undefined): void {
    this.failure ??= error ?? new Error("it closed the connection");
    this.closeStreams();
  }

  onFrame(received: Frame): void {
    const { type, stream: id, payload } = received;
    if (this.failure) return;
    if (!this.hasSettings && type !== FrameType.settings) throw violation("the first frame is not SETTINGS");
    if (payload.length !== (FIXED_LENGTHS[type] ?? payload.length)) {
      throw new SessionError(ErrorCode.frameSize, "a frame has the wrong length for its type");
    }
    if (type === FrameType.pushPromise) throw violation("a push was promised");
    if (type > FrameType.continuation) return void this.spend();
    const isOfConnection = type === FrameType.settings || type === FrameType.ping || type === FrameType.goAway;
    if (isOfConnection ? id !== 0 : id === 0 && type !== FrameType.windowUpdate) {
      throw violation("a frame has the wrong stream for its type");
    }
    if (id === 0) this.onConnectionFrame(received);
    else this.onStreamFrame(received, this.streams.get(id));
  }

  /** Sends this end's settings, and opens the connection's window. */
  protected greet(settings: readonly (readonly [id: number, value: number])[]): void {
    this.send(settingsFrame([...settings, [Setting.initialWindowSize, STREAM_WINDOW_BYTES]]));
    this.send(frame(FrameType.windowUpdate, 0, 0, uint32(this.windowBytes - DEFAULT_WINDOW_BYTES)));
  }

  protected sendGoAway(errorCode: number): void {
    this.send(frame(FrameType.goAway, 0, 0, uint32(this.lastPeerStreamId) + uint32(errorCode)));
  }

  protected fail(error: SessionError): void {
    this.failure = error;
    this.onFault(error);
    this.sendGoAway(error.errorCode);
    // Reading goes on, since closing with unread bytes would reset the connection and lose the GOAWAY.
    this.socket.shutdown();
    this.closeStreams();
  }

  /** Pays for one frame that carries no message. */
  protected spend(): void {
    const now = performance.now();
    const refill = (ALLOWANCE.perSecond * (now - this.refilledAt)) / 1000;
    this.allowance = Math.min(ALLOWANCE.most, this.allowance + refill) - 1;
    this.refilledAt = now;
    if (this.allowance < 0) throw new SessionError(ErrorCode.enhanceYourCalm, "too many frames carried no message");
  }

  private closeStreams(): void {
    for (const stream of this.streams.values()) stream.close(ErrorCode.internal, messageOf(this.failure));
  }

  private onConnectionFrame({ type, flags, payload }: Frame): void {
    if (type === FrameType.windowUpdate) {
      const increment = payload.readUInt32BE(0) & MAX_31_BITS;
      if (increment === 0) throw violation("a window was raised by nothing");
      this.sendWindow += increment;
      if (this.sendWindow > MAX_31_BITS) throw new SessionError(ErrorCode.flowControl, "a window is too large");
      return;
    }
    this.spend();
    if (type === FrameType.settings) this.onSettings(payload, (flags & Flag.ack) !== 0);
    else if (type === FrameType.ping) {
      if (!(flags & Flag.ack)) this.send(frame(FrameType.ping, Flag.ack, 0, payload.toString("latin1")));
    } else if (payload.length < 8) throw new SessionError(ErrorCode.frameSize, "a GOAWAY frame is too short");
    else this.onGoAway(payload.readUInt32BE(0) & MAX_31_BITS);
  }

  private onSettings(payload: Buffer, isAck: boolean): void {
    if (isAck ? payload.length > 0 : payload.length % 6 !== 0) {
      throw new SessionError(ErrorCode.frameSize, "a SETTINGS frame has the wrong length");
    }
    if (isAck) return;
    const windowBefore = this.peerStreamWindow;
    for (let offset = 0; offset < payload.length; offset += 6) {
      const [id, value] = [payload.readUInt16BE(offset), payload.readUInt32BE(offset + 2)];
      if (id === Setting.headerTableSize) this.blockPrefix = EMPTY_TABLE;
      else if (id === Setting.maxConcurrentStreams) this.peerMaxStreams = value;
      else if (id === Setting.initialWindowSize) this.peerStreamWindow = value;
      if (this.peerStreamWindow > MAX_31_BITS) throw new SessionError(ErrorCode.flowControl, "a window is too large");
      const isFrameSize = value >= MAX_FRAME_BYTES && value < 2 ** 24;
      if ((id === Setting.enablePush && value > 1) || (id === Setting.maxFrameSize && !isFrameSize)) {
        throw violation("a setting is out of its range");
      }
    }
    for (const stream of this.streams.values()) {
      stream.sendWindow += this.peerStreamWindow - windowBefore;
      if (stream.sendWindow > MAX_31_BITS) throw new SessionError(ErrorCode.flowControl, "a window is too large");
    }
    this.hasSettings = true;
    this.send(frame(FrameType.settings, Flag.ack, 0, ""));
  }

  private onStreamFrame(received: Frame, stream: Http2Stream | undefined): void {
    const { type, flags, stream: id, payload, length } = received;
    const endStream = (flags & Flag.endStream) !== 0;
    if (type === FrameType.priority) {
      if ((payload.readUInt32BE(0) & MAX_31_BITS) === id) throw violation("a stream depends on itself");
      return void this.spend();
    }
    if (type === FrameType.headers) {
      if (received.dependency === id) throw violation("a stream depends on itself");
      const fields = this.decoder.decode(payload, this.maxHeaderBytes);
      if (stream?.hasHead) stream.receiveTrailers(fields, endStream);
      else this.onHead(received, fields, stream);
    } else if (id > this.lastStreamId || id % 2 === 0) throw violation("a frame is for a stream that was never opened");
    else if (type === FrameType.data) {
      this.receiveWindow -= length;
      if (this.receiveWindow < 0) throw new SessionError(ErrorCode.flowControl, "more was sent than the window allows");
      if (payload.length === 0 && !(endStream && stream)) this.spend();
      if (stream) stream.receiveData(payload, length, endStream);
      else {
        this.release(length);
        this.onLateData(id);
      }
    } else if (type === FrameType.reset) {
      const errorCode = payload.readUInt32BE(0);
      if (!stream) this.spend();
      stream?.close(errorCode, `it reset the stream with code ${errorCode}`);
    } else {
      const increment = payload.readUInt32BE(0) & MAX_31_BITS;
      if (increment < SMALL_INCREMENT_BYTES) this.spend();
      if (stream) stream.sendWindow += increment;
      if (increment === 0) stream?.reset(ErrorCode.protocol, "it raised a window by nothing");
      else if (stream && stream.sendWindow > MAX_31_BITS) stream.reset(ErrorCode.flowControl, "a window is too large");
    }
    // A stream that the peer cuts short, or makes the node reset, has cost work and freed its place at once.
    if (stream?.closed && !(stream.localEnded && stream.remoteEnded)) this.spend();
  }
}

export function violation(what: string): SessionError {
  return new SessionError(ErrorCode.protocol, what);
}
