/** The byte streams behind `wasi:io/streams`. */
import type { Buffer } from "node:buffer";
import { concat } from "../../../base/bytes.ts";
import type { Part } from "../events.ts";
import { type ComponentCall, Pollable } from "./call.ts";
import type { ErrorCode } from "./wasi/http-errors.ts";

/** What a stream takes before the guest has to wait. */
export const WINDOW_BYTES = 64 * 1024;
const NOTHING = new Uint8Array(0);

export class IoError {
  constructor(readonly code: ErrorCode) {}
}

export type StreamError = readonly ["closed"] | readonly ["last-operation-failed", IoError];

/** Asks its source for one chunk at a time, once the guest wants more. */
export class InputStream {
  failure: ErrorCode | undefined;
  private chunk: Uint8Array = NOTHING;
  private pulling = false;
  private reported = false;
  ended: boolean;
  readonly readable: Pollable = new Pollable(() => {
    const isReady = this.chunk.length > 0 || this.ended;
    if (!isReady && !this.pulling) {
      this.pulling = true;
      this.pull?.();
    }
    return isReady;
  });

  /** Without `pull` it is empty. */
  constructor(private readonly pull?: () => void) {
    this.ended = !pull;
  }

  supply({ bytes, end }: Part): void {
    if (!this.ended) [this.chunk, this.ended, this.pulling] = [bytes, end, false];
  }

  fail(code: ErrorCode): void {
    if (!this.ended) [this.failure, this.ended] = [code, true];
  }

  read(most: number): Uint8Array | StreamError {
    if (!this.readable.isReady()) return NOTHING;
    if (this.chunk.length > 0) {
      const taken = this.chunk.subarray(0, most);
      this.chunk = this.chunk.subarray(taken.length);
      return taken;
    }
    if (!this.failure || this.reported) return ["closed"];
    this.reported = true;
    return ["last-operation-failed", new IoError(this.failure)];
  }
}

export abstract class OutputStream {
  readonly writable: Pollable = new Pollable(() => this.closed || this.room > 0);
  closed = false;
  abstract readonly room: number;
  /** `bytes` may be a view of the guest's memory. */
  abstract write(bytes: Uint8Array, call: ComponentCall): StreamError | undefined;
}

export class LogStream extends OutputStream {
  readonly room = WINDOW_BYTES;

  constructor(private readonly descriptor: 1 | 2) {
    super();
  }

  write(bytes: Uint8Array, call: ComponentCall): undefined {
    call.print(this.descriptor, bytes as Buffer);
  }
}

export interface PartTarget {
  send(part: Part): void;
  /** The guest has given up on the body. */
  abort(cause: string): void;
}

/** A body that the guest writes. It is sent when it ends, fills the window, or the guest waits for something. */
export class BodyStream extends OutputStream {
  /** The `Content-Length` that it is held to. */
  declared: number | undefined;
  state: "open" | "finished" | "abandoned" = "open";
  private cause = "";
  private target: PartTarget | undefined;
  private chunks: Uint8Array[] = [];
  private buffered = 0;
  private written = 0;
  private sent = false;
  private awaitsCredit = false;

  constructor(private readonly call: ComponentCall) {
    super();
  }

  get room(): number {
    return Math.max(0, WINDOW_BYTES - this.buffered);
  }

  write(bytes: Uint8Array): StreamError | undefined {
    if (this.closed) return ["closed"];
    this.written += bytes.length;
    if (this.written > (this.declared ?? Number.POSITIVE_INFINITY))
      return ["last-operation-failed", new IoError(this.misframed())];
    // A body with nowhere to go yet is kept for as long as the guest likes.
    if (!this.target) this.call.hold(bytes.length);
    if (bytes.length > 0) this.chunks.push(new Uint8Array(bytes));
    this.buffered += bytes.length;
    if (this.room === 0) this.flush();
    return undefined;
  }

  finish(): ErrorCode | undefined {
    if (this.state !== "open") return this.state === "abandoned" ? ["HTTP-protocol-error"] : undefined;
    if (!this.closed && this.written !== (this.declared ?? this.written)) return this.misframed();
    [this.state, this.closed] = ["finished", true];
    this.flush();
    return undefined;
  }

  abandon(cause: string): void {
    if (this.state !== "open") return;
    [this.state, this.closed, this.cause] = ["abandoned", true, cause];
    this.flush();
  }

  connect(target: PartTarget): void {
    this.target = target;
    this.call.beforeWaiting.add(this.flush);
    if (this.state !== "open" || this.room === 0) this.flush();
  }

  credit(): void {
    this.awaitsCredit = false;
    this.flush();
    this.call.notify();
  }

  /** Its reader has gone. */
  disconnect(): void {
    [this.closed, this.target, this.chunks] = [true, undefined, []];
    this.call.beforeWaiting.delete(this.flush);
  }

  private misframed(): ErrorCode {
    this.abandon(`wrote ${this.written} bytes of a body whose Content-Length is ${this.declared}`);
    return ["HTTP-response-body-size", BigInt(this.written)];
  }

  private readonly flush = (): void => {
    const { target, state } = this;
    if (!target || (state === "open" && (this.awaitsCredit || (this.sent && this.buffered === 0)))) return;
    const bytes = concat(this.chunks);
    [this.chunks, this.buffered, this.sent, this.awaitsCredit] = [[], 0, true, true];
    if (state !== "open") this.disconnect();
    if (state === "abandoned") target.abort(this.cause);
    else target.send({ bytes, end: state === "finished" });
  };
}
