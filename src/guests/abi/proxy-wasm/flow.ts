import { concat } from "../../../base/bytes.ts";
import { BodyBuffer } from "../filter/body-buffer.ts";
import type { Release, Side } from "../filter/events.ts";
import { HeaderMap } from "../filter/header-map.ts";

export type Phase = "headers" | "body";

/** The request or the response of one stream: what has come, what the guest holds, and what it has let go. */
export class Flow {
  readonly headers = new HeaderMap();
  /** What the guest has been offered and has not let go. */
  readonly body: BodyBuffer;
  readonly paused: Record<Phase, boolean> = { headers: false, body: false };
  /** Calls under way, by the phase that made them. */
  readonly calls: Record<Phase, number> = { headers: 0, body: 0 };
  /** Resumptions that the guest has asked for, by the phase whose call it was answering, if any. */
  readonly resumptions: (Phase | undefined)[] = [];
  begun = false;
  /** The guest gets no body callback while it holds the headers. */
  blocksBody = false;
  /** The guest has read or held the body, so a Continue from its body callback is a decision and no default. */
  usesBody = false;
  /** Part of the body is here that the guest has not been offered. */
  unoffered = false;
  /** No more of the body is to come. */
  ended = false;
  /** The guest has no callback for the body, or there is none. */
  bypassed = false;
  pulling = false;
  chunks = 0;
  size = 0;
  private passed: Uint8Array[] = [];
  private passedChunks = 0;
  private releasedChunks: number | undefined;
  private finished = false;

  constructor(
    readonly side: Side,
    maxBytes: number,
  ) {
    this.body = new BodyBuffer(side, maxBytes);
  }

  get wantsData(): boolean {
    if (this.ended || this.bypassed || this.pulling || (this.paused.headers && this.blocksBody)) return false;
    // A guest that waits for a call has not asked for the body to pile up meanwhile.
    const waitsForCall = (["headers", "body"] as const).some((phase) => this.paused[phase] && this.calls[phase] > 0);
    return !waitsForCall || this.chunks === 0;
  }

  discard(): void {
    this.body.take();
    this.passed = [];
  }

  passBody(): void {
    this.paused.body = false;
    this.passed.push(this.body.take());
    this.passedChunks = this.chunks;
  }

  /** A call's callback ends the pause of the phase that made it, and leaves one that waits for something else. */
  resume(answered: Phase | undefined): void {
    const { paused, calls } = this;
    const stillGathering = answered === "headers" && (calls.body > 0 || (paused.headers && !this.ended));
    if (answered !== "body" || calls.headers === 0) paused.headers = false;
    if (paused.body && !stillGathering) this.passBody();
  }

  /** What may go on now and has not yet. */
  takeRelease(): Release | undefined {
    if (this.paused.headers || this.finished) return undefined;
    const first = this.releasedChunks === undefined;
    this.finished = this.bypassed || (this.ended && !this.paused.body && !this.unoffered);
    if (!first && !this.finished && this.releasedChunks === this.passedChunks) return undefined;
    this.releasedChunks = this.passedChunks;
    const passed = this.passed.splice(0);
    return {
      kind: "release",
      side: this.side,
      head: first ? this.headers.lines : undefined,
      bytes: passed.length > 1 ? concat(passed) : passed[0],
      chunks: this.passedChunks,
      rest: this.bypassed ? "unchanged" : this.finished ? "none" : "follows",
    };
  }
}
