import { Timeout } from "../timeout.ts";
import { onBreak, type StreamBody } from "./body.ts";

/** Where a streamed body is being sent. */
export interface BodyTarget {
  /** Returns false to get no more until it calls the pump's `onProgress`. */
  writeBody(bytes: Uint8Array): boolean;
  endBody(): void;
  /** The body has broken off, or is not as long as was declared. The receiver must not take it for whole. */
  abortBody(): void;
}

/** Sends a streamed body at the pace of its target. */
export class BodyPump {
  private sent = 0;
  private stopped = false;
  private stall: Timeout | undefined;

  constructor(
    private readonly body: StreamBody,
    private readonly target: BodyTarget,
  ) {
    const { stream } = body;
    stream.on("error", ignore).on("data", this.forward).once("end", this.end);
    onBreak(stream, () => this.abort());
    if (stream.readableEnded) queueMicrotask(this.end);
    else stream.resume();
  }

  /** For the target to call when it has sent some bytes. Unless it is still `blocked`, it gets more. */
  onProgress(blocked: boolean): void {
    if (this.stopped) return;
    if (blocked) return void this.watchForStall();
    this.stall?.clear();
    this.body.stream.resume();
  }

  onTimeout(): void {
    this.abort();
  }

  /** The target hears nothing more. What becomes of the rest of the body is up to the caller. */
  stop(): void {
    this.stopped = true;
    this.stall?.clear();
    this.body.stream.off("data", this.forward);
  }

  private readonly forward = (bytes: Uint8Array): void => {
    this.sent += bytes.length;
    // A surplus would be read as the next message of the connection.
    if (this.sent > (this.body.length ?? this.sent)) this.abort();
    else if (!this.target.writeBody(bytes) && !this.stopped) {
      this.body.stream.pause();
      this.watchForStall();
    }
  };

  private readonly end = (): void => {
    if (this.sent !== (this.body.length ?? this.sent)) this.abort();
    if (this.stopped) return;
    this.stop();
    this.target.endBody();
  };

  /** The sender's own timeout is no bound, since it ends when the last of the body has arrived here. */
  private watchForStall(): void {
    if (this.body.stallMs === undefined) return;
    this.stall ??= new Timeout(this);
    this.stall.set(this.body.stallMs);
  }

  private abort(): void {
    if (this.stopped) return;
    this.stop();
    this.target.abortBody();
  }
}

function ignore(): void {}
