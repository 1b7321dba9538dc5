import { EdgeError } from "../../../base/http/edge-error.ts";

import type { Side } from "./events.ts";

export function bodyTooLarge(side: Side, maxBytes: number): EdgeError {
  const cause = `it holds over ${maxBytes} bytes of the ${side}'s body (limits.body_bytes)`;
  return new EdgeError(side === "request" ? "body-too-large" : "response-too-large", cause);
}

/** Part of a body that a guest holds, up to `limits.body_bytes`. */
export class BodyBuffer {
  private buffer = new Uint8Array(0);
  length = 0;

  constructor(
    private readonly side: Side,
    private readonly maxBytes: number,
  ) {}

  /** A view, valid until the next change. */
  get bytes(): Uint8Array {
    return this.buffer.subarray(0, this.length);
  }

  append(bytes: Uint8Array): void {
    this.splice(this.length, 0, bytes);
  }

  /** Replaces `count` bytes at `start`. Both are cut to what there is. */
  splice(start: number, count: number, bytes: Uint8Array): void {
    const from = Math.min(start, this.length);
    const to = Math.min(from + count, this.length);
    const length = this.length - (to - from) + bytes.length;
    if (length > this.maxBytes) throw bodyTooLarge(this.side, this.maxBytes);
    if (length > this.buffer.length) {
      const capacity = Math.min(this.maxBytes, Math.max(length, 2 * this.buffer.length));
      this.buffer = new Uint8Array(this.buffer.buffer.transfer(capacity));
    }
    this.buffer.copyWithin(from + bytes.length, to, this.length).set(bytes, from);
    this.length = length;
  }

  /** Hands over the bytes, and leaves it empty. */
  take(): Uint8Array {
    const taken = new Uint8Array(this.buffer.buffer.transfer(this.length));
    this.buffer = new Uint8Array(0);
    this.length = 0;
    return taken;
  }
}
