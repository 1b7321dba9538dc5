import { Buffer } from "node:buffer";
import { ErrorCode, Flag, FRAME_HEADER_BYTES, FrameType, MAX_FRAME_BYTES, SessionError } from "./frames.ts";

/** A header block may come in this many frames that are not full. */
const MAX_SHORT_FRAGMENTS = 256;

export interface Frame {
  type: number;
  flags: number;
  stream: number;
  /** Without padding. For HEADERS it is the whole header block. */
  payload: Buffer;
  /** What the frame counts toward flow control, which includes its padding. */
  length: number;
  /** The stream that a HEADERS frame says it depends on. */
  dependency: number | undefined;
}

/** A header block is too large even to be decoded and refused, so its connection cannot go on. */
export class BlockTooLarge extends SessionError {
  constructor(readonly stream: number) {
    super(ErrorCode.enhanceYourCalm, "a header block is far over the limit");
  }
}

/** Cuts bytes into frames, and joins each header block from its CONTINUATION frames. It does no I/O. */
export class FrameReader {
  /** The start of a frame whose rest has yet to come. */
  private partial: Buffer | undefined;
  private partialBytes = 0;
  private unfinished: { headers: Frame; fragments: Buffer[]; bytes: number } | undefined;

  constructor(
    private readonly maxBlockBytes: number,
    private readonly receiver: { onFrame(frame: Frame): void },
  ) {}

  /** Whether part of a header block has come, and the rest has not. */
  get withinHeaders(): boolean {
    return this.unfinished !== undefined || (this.partialBytes > 3 && this.partial?.[3] === FrameType.headers);
  }

  /** Hands each whole frame to the receiver. Throws a `SessionError`. */
  push(bytes: Buffer): void {
    let offset = this.partial ? this.extendPartial(bytes, 0) : 0;
    while (offset < bytes.length) {
      const end = bytes.length - offset < FRAME_HEADER_BYTES ? Number.POSITIVE_INFINITY : frameEnd(bytes, offset);
      if (end > bytes.length) {
        this.partial = Buffer.allocUnsafe(FRAME_HEADER_BYTES);
        this.extendPartial(bytes, offset);
        return;
      }
      this.read(bytes, offset, end);
      offset = end;
    }
  }

  /** Copies what the partial frame lacks from `start` on, and returns the offset behind it. */
  private extendPartial(bytes: Buffer, start: number): number {
    let partial = this.partial as Buffer;
    let offset = start;
    for (;;) {
      const copied = bytes.copy(partial, this.partialBytes, offset);
      offset += copied;
      this.partialBytes += copied;
      if (this.partialBytes < partial.length) return offset;
      const length = frameEnd(partial, 0);
      if (length === partial.length) break;
      this.partial = Buffer.allocUnsafe(length);
      this.partial.set(partial);
      partial = this.partial;
    }
    this.partial = undefined;
    this.partialBytes = 0;
    this.read(partial, 0, partial.length);
    return offset;
  }

  private read(bytes: Buffer, offset: number, end: number): void {
    const type = bytes[offset + 3] as number;
    const flags = bytes[offset + 4] as number;
    const stream = bytes.readUInt32BE(offset + 5) & 0x7fffffff;
    let [from, to] = [offset + FRAME_HEADER_BYTES, end];
    const length = to - from;
    let dependency: number | undefined;
    if (type <= FrameType.headers && flags & Flag.padded) to -= length === 0 ? 0 : (bytes[from] as number);
    if (type <= FrameType.headers && flags & Flag.padded) from++;
    if (type === FrameType.headers && flags & Flag.priority) {
      if (from + 5 <= to) dependency = bytes.readUInt32BE(from) & 0x7fffffff;
      from += 5;
    }
    if (from > to) throw new SessionError(ErrorCode.protocol, "a frame is too short for its padding or priority");
    const frame = { type, flags, stream, payload: bytes.subarray(from, to), length, dependency };
    if (this.unfinished || type === FrameType.continuation) this.continueBlock(frame);
    else if (type !== FrameType.headers || flags & Flag.endHeaders) this.receiver.onFrame(frame);
    else this.unfinished = { headers: frame, fragments: [Buffer.from(frame.payload)], bytes: frame.payload.length };
  }

  private continueBlock({ type, flags, stream, payload }: Frame): void {
    const block = this.unfinished;
    if (type !== FrameType.continuation || stream !== block?.headers.stream) {
      throw new SessionError(ErrorCode.protocol, "a header block is interrupted, or continued without a start");
    }
    block.bytes += payload.length;
    // A copy, since a view would keep all of a read buffer alive.
    const fragments = block.fragments.push(Buffer.from(payload));
    if (block.bytes > this.maxBlockBytes || fragments > MAX_SHORT_FRAGMENTS + block.bytes / MAX_FRAME_BYTES) {
      throw new BlockTooLarge(stream);
    }
    if (!(flags & Flag.endHeaders)) return;
    this.unfinished = undefined;
    this.receiver.onFrame({ ...block.headers, payload: Buffer.concat(block.fragments) });
  }
}

function frameEnd(bytes: Buffer, offset: number): number {
  const length = bytes.readUIntBE(offset, 3);
  if (length > MAX_FRAME_BYTES) throw new SessionError(ErrorCode.frameSize, `a frame is over ${MAX_FRAME_BYTES} bytes`);
  return offset + FRAME_HEADER_BYTES + length;
}
