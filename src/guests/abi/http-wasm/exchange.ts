import { Invocation } from "../../capabilities/invocation.ts";
import { BodyBuffer } from "../filter/body-buffer.ts";
import type { DataInput, Release, RequestInfo, Side } from "../filter/events.ts";
import { HeaderMap } from "../filter/header-map.ts";
import type { Emit, FilterGuest } from "../filter/program.ts";

/** A request or a response as an http-wasm guest has it. Its body is fetched only as far as the guest reads. */
export class Message {
  readonly headers: HeaderMap;
  private readonly received: BodyBuffer;
  private written: BodyBuffer | undefined;
  private position = 0;
  private chunks = 0;
  private ended = true;
  private onData: (() => void) | undefined;

  constructor(
    private readonly side: Side,
    private readonly maxBytes: number,
    private readonly emit: Emit,
  ) {
    this.headers = new HeaderMap(side === "response" ? [":status", "200"] : []);
    this.received = new BodyBuffer(side, maxBytes);
  }

  begin(head: string[], hasBody: boolean): void {
    this.headers.receive(head);
    this.ended = !hasBody;
    // What the guest wrote before the response came is the start of its body.
    if (this.written) this.received.append(this.written.bytes);
    this.written = undefined;
  }

  receive({ bytes, end }: DataInput): void {
    this.chunks++;
    this.ended = end;
    this.received.append(bytes);
    this.wake();
  }

  wake(): void {
    this.onData?.();
    this.onData = undefined;
  }

  /** A promise, unless there is something to read already. */
  readable(): Promise<void> | undefined {
    if (this.ended || this.position < this.received.length) return undefined;
    this.emit({ kind: "pull", side: this.side });
    return new Promise((resolve) => {
      this.onData = resolve;
    });
  }

  read(maxBytes: number): { bytes: Uint8Array; end: boolean } {
    const bytes = this.received.bytes.subarray(this.position, this.position + maxBytes);
    this.position += bytes.length;
    return { bytes, end: this.ended && this.position === this.received.length };
  }

  /** The first write replaces the body, and later ones append. */
  write(bytes: Uint8Array): void {
    this.written ??= new BodyBuffer(this.side, this.maxBytes);
    this.written.append(bytes);
  }

  release(): Release & { bytes: Uint8Array } {
    const { side, chunks, written, received } = this;
    const rest = written ? "none" : "unchanged";
    const bytes = (written ?? received).take();
    // The body has gone on, so a later read finds its end.
    received.take();
    [this.ended, this.position] = [true, 0];
    return { kind: "release", side, head: this.headers.lines, bytes, chunks, rest };
  }
}

/** All the host's state for one request, so that none of it can reach another. */
export class Exchange extends Invocation {
  readonly request: Message;
  readonly response: Message;
  closed = false;

  /** Without `info` it stands for an instance's initialisation. */
  constructor(
    override readonly guest: FilterGuest,
    readonly info: RequestInfo | undefined,
    readonly emit: Emit,
  ) {
    super(guest, () => false, info);
    this.request = new Message("request", guest.grants.limits.body_bytes, emit);
    this.response = new Message("response", guest.grants.limits.body_bytes, emit);
  }
}
