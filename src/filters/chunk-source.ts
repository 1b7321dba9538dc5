import type { Readable } from "node:stream";
import { setImmediate } from "node:timers";
import { concat } from "../bytes.ts";
import { type Body, onBreak } from "../http/message.ts";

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
  private stream: Readable | undefined;
  private reader: ((chunk: Chunk) => void) | undefined;

  constructor(
    private readonly body: Body,
    private readonly onBroken: () => void,
  ) {}

  get touched(): boolean {
    return this.stream !== undefined || this.exhausted;
  }

  get reading(): boolean {
    return this.reader !== undefined;
  }

  /** Calls `reader` once, in a later turn, with all that has come by then. */
  read(reader: (chunk: Chunk) => void): void {
    const { body } = this;
    this.reader = reader;
    if (body === undefined || !("stream" in body)) {
      this.parts = body ? [body] : [];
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
      const bytes = concat(this.parts.splice(0));
      this.reader = undefined;
      this.buffered = 0;
      this.consumed += bytes.length;
      this.exhausted = this.ended || this.consumed === this.body?.length;
      // So that it reaches its end, and its connection is used again.
      if (this.exhausted) this.stream?.resume();
      reader({ bytes, end: this.exhausted });
    });
  }
}
