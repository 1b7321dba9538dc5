import { Buffer } from "node:buffer";

/** Follows a stream of WebSocket frames just far enough to know where one ends (RFC 6455 section 5.2). */
export class FrameTracker {
  private header: number[] = [];
  private payloadLeft = 0;

  get betweenFrames(): boolean {
    return this.header.length === 0 && this.payloadLeft === 0;
  }

  /** Takes the next bytes, and returns how many: all of them, or with `stopAtBoundary` those that finish a frame. */
  pass(bytes: Uint8Array, stopAtBoundary = false): number {
    let position = 0;
    while (position < bytes.length && !(stopAtBoundary && this.betweenFrames)) {
      const skipped = Math.min(this.payloadLeft, bytes.length - position);
      this.payloadLeft -= skipped;
      position += skipped;
      if (skipped === 0) this.readHeaderByte(bytes[position++] as number);
    }
    return position;
  }

  private readHeaderByte(byte: number): void {
    this.header.push(byte);
    const [, second] = this.header;
    if (second === undefined) return;
    const short = second & 0x7f;
    if (this.header.length < 2 + (short === 126 ? 2 : short === 127 ? 8 : 0)) return;
    const length = short < 126 ? short : this.header.slice(2).reduce((total, part) => total * 256 + part);
    this.payloadLeft = length + (second & 0x80 ? 4 : 0);
    this.header = [];
  }
}

/** Close frames with 1001, "going away". A client's must be masked, which a key of zeros satisfies. */
export const GOING_AWAY = {
  toClient: Buffer.from([0x88, 0x02, 0x03, 0xe9]),
  toServer: Buffer.from([0x88, 0x82, 0, 0, 0, 0, 0x03, 0xe9]),
};
