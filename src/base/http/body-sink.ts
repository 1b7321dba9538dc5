import { Readable } from "node:stream";
import { concat } from "../bytes.ts";
import type { Body } from "./body.ts";

/** Gathers what a guest lets go. It becomes a whole body if it ends before it is opened, and else a stream. */
export class BodySink {
  /** Bytes written so far. */
  length = 0;
  private gathered: Uint8Array[] = [];
  private stream: Readable | undefined;
  private full = false;
  private waiter: (() => void) | undefined;
  private ended = false;

  write(bytes: Uint8Array | undefined): void {
    if (!bytes?.length) return;
    this.length += bytes.length;
    if (this.stream) this.full = !this.stream.push(bytes);
    else this.gathered.push(bytes);
  }

  end(): void {
    this.ended = true;
    this.stream?.push(null);
  }

  /** `length` is that of the whole body, where it is known. */
  open(length: number | undefined): Body {
    const gathered = this.gathered.splice(0);
    if (this.ended) return gathered.length > 1 ? concat(gathered) : gathered[0];
    this.stream = new Readable({
      read: () => {
        const { waiter } = this;
        [this.full, this.waiter] = [false, undefined];
        waiter?.();
      },
    });
    for (const bytes of gathered) this.full = !this.stream.push(bytes);
    return { stream: this.stream, length };
  }

  whenDrained(waiter: () => void): void {
    if (this.full) this.waiter = waiter;
    else waiter();
  }

  /** A body that breaks off must not look complete. */
  abort(): void {
    this.waiter = undefined;
    if (!this.ended) this.stream?.destroy();
  }
}
