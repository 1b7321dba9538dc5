import { Buffer } from "node:buffer";
import { isDeepStrictEqual } from "node:util";
import type { Range } from "../../base/platform/page-wiper.ts";

const latest = new WeakMap<object, MemorySnapshot>();
const BLOCK_BYTES = 4096;
const ZERO_BLOCK = Buffer.alloc(BLOCK_BYTES);

/** A copy of a memory. Fresh memory is mostly zeros, which need no storing and are faster to fill than to copy. */
export class MemorySnapshot {
  private readonly runs: { offset: number; bytes: Uint8Array }[] = [];

  /** Instances of one `guest` that start out the same, as most do, share their snapshot. */
  static of(memory: Buffer, guest: object): MemorySnapshot {
    const fresh = new MemorySnapshot(memory);
    const known = latest.get(guest);
    if (known && isDeepStrictEqual(known.runs, fresh.runs)) return known;
    latest.set(guest, fresh);
    return fresh;
  }

  private constructor(memory: Buffer) {
    let runStart = 0;
    for (let offset = 0; offset <= memory.length; offset += BLOCK_BYTES) {
      if (offset < memory.length && ZERO_BLOCK.compare(memory, offset, offset + BLOCK_BYTES) !== 0) continue;
      if (offset > runStart) {
        this.runs.push({ offset: runStart, bytes: new Uint8Array(memory.subarray(runStart, offset)) });
      }
      runStart = offset + BLOCK_BYTES;
    }
  }

  /** The parts of a memory of `length` bytes that are zeros, which include whatever it has grown by. */
  zeroRanges(length: number): Range[] {
    const starts = [0, ...this.runs.map(({ offset, bytes }) => offset + bytes.length)];
    return starts.map((start, index) => [start, this.runs[index]?.offset ?? length]);
  }

  /** Restores all but the zeros. */
  restoreData(memory: Buffer): void {
    for (const { offset, bytes } of this.runs) memory.set(bytes, offset);
  }
}
