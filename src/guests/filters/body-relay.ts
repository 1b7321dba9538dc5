import { type Body, bodyLength, discardBody, discardRest } from "../../base/http/body.ts";
import { BodySink } from "../../base/http/body-sink.ts";
import { type Chunk, ChunkSource } from "../../base/http/chunk-source.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { Timeout } from "../../base/timeout.ts";
import { bodyTooLarge } from "../abi/filter/body-buffer.ts";
import type { Release, Side } from "../abi/filter/events.ts";
import type { FilterRunner } from "./runner.ts";

/** A body up to this size goes on whole, with its new length, since some servers refuse a chunked one. */
const SMALL_BODY_BYTES = 64 * 1024;
/** Of all bodies that one filter holds at once, or twice `limits.body_bytes` where that is more. */
const MAX_HELD_BYTES = 128 * 1024 * 1024;
/** Counted for each chunk toward that, so that tiny ones are bounded too. */
const CHUNK_OVERHEAD_BYTES = 64;

export interface RelayEnds {
  feed(chunk: Chunk): void;
  /** Sends the head on with this body. Called once. */
  forward(body: Body): void;
  fail(error: EdgeError): void;
}

/**
 * Carries one body through a filter. The head waits for the first bytes that the filter lets go, so that nothing acts
 * on a message whose body is still being judged, unless it is `eager`.
 */
export class BodyRelay {
  /** The filter has no further say in this message. */
  through = false;
  private readonly source: ChunkSource;
  private readonly sink = new BodySink();
  /** What the guest has been given and has not let go, kept in case it is skipped. */
  private readonly held: Uint8Array[] = [];
  private heldBytes = 0;
  private releasedChunks = 0;
  private headReleased = false;
  private forwarded = false;
  private pulling = false;
  private waiting: boolean;
  private readonly timeout = new Timeout(this);
  private isTimed = false;

  constructor(
    private readonly runner: FilterRunner,
    private readonly side: Side,
    private readonly body: Body,
    private readonly eager: boolean,
    private readonly ends: RelayEnds,
  ) {
    // The runner has counted a request as it let it in.
    this.waiting = side === "request";
    this.source = new ChunkSource(body, () => {
      const code = side === "request" ? "client-closed" : "origin-unreachable";
      if (!this.source.exhausted) ends.fail(new EdgeError(code, `the ${side}'s body broke off`));
    });
    this.watch();
  }

  pull(): void {
    if (this.pulling || this.source.exhausted) return;
    this.pulling = true;
    this.sink.whenDrained(() =>
      this.source.read(this.pieceBytes(), (chunk) => {
        this.pulling = false;
        if (this.through) this.pass(chunk);
        else this.feed(chunk);
      }),
    );
  }

  release({ head, bytes, chunks, rest }: Release): void {
    if (this.through) return;
    const progressed = chunks > this.releasedChunks;
    this.headReleased ||= head !== undefined;
    this.letGo(chunks - this.releasedChunks);
    this.sink.write(bytes);
    if (rest === "unchanged") this.skip();
    else if (rest === "none") this.finish();
    else if (this.eager || this.isWorthStreaming()) this.forward(this.editsBody() ? undefined : bodyLength(this.body));
    this.watch(progressed);
  }

  /** Sends on the rest as it came. */
  skip(): void {
    const { source, sink } = this;
    this.through = true;
    for (const bytes of this.letGo(this.held.length)) sink.write(bytes);
    const declared = bodyLength(this.body);
    if (!source.touched && !this.pulling && sink.length === 0 && !this.forwarded) {
      this.forwarded = true;
      this.ends.forward(this.body);
    } else if (source.exhausted || declared === 0) this.finish();
    else {
      this.forward(declared === undefined ? undefined : sink.length + declared - source.consumed);
      this.pull();
    }
    this.watch();
  }

  /** Lets go of both ends, unless the body has gone on untouched. */
  abort(): void {
    this.through = true;
    this.letGo(this.held.length);
    this.sink.abort();
    if (this.source.touched || !this.forwarded) this.discardSource();
    this.forwarded = true;
    this.watch();
  }

  /** A piece never passes the limit by itself, so that a body of any size can stream. */
  private pieceBytes(): number {
    return this.through ? Number.POSITIVE_INFINITY : this.runner.filter.grants.limits.body_bytes;
  }

  private feed(chunk: Chunk): void {
    const { body_bytes } = this.runner.filter.grants.limits;
    this.held.push(chunk.bytes);
    this.heldBytes += chunk.bytes.length;
    const heldByFilter = this.runner.counts.heldBytes.add(chunk.bytes.length + CHUNK_OVERHEAD_BYTES);
    if (this.heldBytes > body_bytes) {
      this.ends.fail(bodyTooLarge(this.side, body_bytes));
    } else if (heldByFilter > Math.max(MAX_HELD_BYTES, 2 * body_bytes)) {
      this.ends.fail(new EdgeError("overloaded", "it already holds as many bodies as it may"));
    } else {
      this.ends.feed(chunk);
      // The time that the sender took is not the guest's.
      this.watch(chunk.end);
    }
  }

  private pass({ bytes, end }: Chunk): void {
    this.sink.write(bytes);
    if (end) this.finish();
    else this.pull();
  }

  private letGo(count: number): Uint8Array[] {
    if (this.held.length === 0) return [];
    const chunks = this.held.splice(0, count);
    const bytes = chunks.reduce((total, chunk) => total + chunk.length, 0);
    this.releasedChunks += chunks.length;
    this.heldBytes -= bytes;
    this.runner.counts.heldBytes.add(-bytes - chunks.length * CHUNK_OVERHEAD_BYTES);
    return chunks;
  }

  private finish(): void {
    this.through = true;
    this.letGo(this.held.length);
    this.sink.end();
    this.discardSource();
    this.forward(undefined);
  }

  private forward(length: number | undefined): void {
    if (this.forwarded) return;
    this.forwarded = true;
    this.ends.forward(this.sink.open(length));
  }

  private discardSource(): void {
    const { body, source } = this;
    source.detach();
    if (source.exhausted || body === undefined || !("stream" in body)) return;
    if (this.side === "response") discardBody(body);
    // An untouched one is left to the listener, which knows whether the client is waiting to be asked for it.
    else if (source.touched) discardRest(body.stream);
  }

  private editsBody(): boolean {
    return this.runner.filter.module.needs.has("body");
  }

  private isWorthStreaming(): boolean {
    const isSmall = (bodyLength(this.body) ?? Number.POSITIVE_INFINITY) <= SMALL_BODY_BYTES;
    return this.sink.length > (isSmall && this.editsBody() ? SMALL_BODY_BYTES : 0);
  }

  /** The clock runs while the guest holds something, and while a request's head waits for its body. */
  private watch(progressed = false): void {
    const waiting = !this.through && (!this.headReleased || this.held.length > 0);
    const timed = waiting || (this.side === "request" && !this.forwarded);
    if (waiting !== this.waiting) this.runner.counts.waiting.add(waiting ? 1 : -1);
    this.waiting = waiting;
    if (!timed) this.timeout.clear();
    else if (progressed || !this.isTimed) this.timeout.set(this.runner.filter.grants.limits.timeout_ms);
    this.isTimed = timed;
  }

  onTimeout(): void {
    const limit = `${this.runner.filter.grants.limits.timeout_ms} ms (limits.timeout_ms)`;
    this.isTimed = false;
    const { side, source } = this;
    const sender = side === "request" ? "request-timeout" : "origin-timeout";
    this.ends.fail(
      source.touched && !source.exhausted
        ? new EdgeError(sender, `the ${side}'s body took over ${limit}`)
        : new EdgeError("guest-timeout", `the guest held the ${side} for over ${limit}`),
    );
  }
}
