import type { Readable } from "node:stream";
import { setImmediate } from "node:timers";
import { concat } from "../bytes.ts";
import { type Body, onBreak } from "./body.ts";

/** With this much unread, the sender is paused. */
const HIGH_WATER_BYTES = 64 * 1024;

export interface Chunk {
  bytes: Uint8Array;
  end: boolean;
}

/** Reads a body on demand, and does not touch it before. */
export class ChunkSource {
  /** Bytes handed out so far. */
  consumed = 0;
  /** The last chunk has been handed out. */
  exhausted = false;
  private parts: Uint8Array[] = [];
  private buffered = 0;
  private ended = false;
  private maxBytes = 0;
  private stream: Readable | undefined;
  private reader: ((chunk: Chunk) => void) | undefined;

  constructor(
    private readonly body: Body,
    private readonly onBroken: () => void,
  ) {}

  get touched(): boolean {
    return this.stream !== undefined || this.ended;
  }

  /** Calls `reader` once, in a later turn, with all that has come by then, up to `maxBytes`. */
  read(maxBytes: number, reader: (chunk: Chunk) => void): void {
    const { body } = this;
    [this.maxBytes, this.reader] = [maxBytes, reader];
    if (body === undefined || !("stream" in body)) {
      if (!this.ended && body) this.parts = [body];
      this.ended = true;
    } else if (!this.stream) {
      this.stream = body.stream.on("data", this.collect).once("end", this.finish);
      onBreak(body.stream, this.onBroken);
    }
    if (this.ended || this.parts.length > 0) this.deliverSoon();
    if (this.buffered < HIGH_WATER_BYTES) this.stream?.resume();
  }

  detach(): void {
    this.reader = undefined;
    this.stream?.off("data", this.collect).off("end", this.finish);
  }

  private readonly collect = (part: Uint8Array): void => {
    this.buffered += part.length;
    if (this.parts.push(part) === 1) this.deliverSoon();
    if (this.buffered >= HIGH_WATER_BYTES) this.stream?.pause();
  };

  private readonly finish = (): void => {
    this.ended = true;
    this.deliverSoon();
  };

  /** The end often comes just behind the last bytes, and a guest should see the two together. */
  private deliverSoon(): void {
    if (!this.reader) return;
    setImmediate(() => {
      const { reader } = this;
      if (!reader || (!this.ended && this.parts.length === 0)) return;
      const parts = this.parts.splice(0);
      const all = parts.length === 1 ? (parts[0] as Uint8Array) : concat(parts);
      // A copy, since all the memory behind a view would be sent to the Worker.
      const bytes = new Uint8Array(all.subarray(0, this.maxBytes));
      this.reader = undefined;
      this.buffered = all.length - bytes.length;
      if (this.buffered > 0) this.parts.push(all.subarray(bytes.length));
      this.consumed += bytes.length;
      this.exhausted = (this.ended && this.buffered === 0) || this.consumed === this.body?.length;
      // So that it reaches its end, and its connection is used again.
      if (this.exhausted) this.stream?.resume();
      reader({ bytes, end: this.exhausted });
    });
  }
}
