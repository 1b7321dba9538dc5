import { type Libc, openLibc } from "./libc.ts";

/** A multiple of the page size of every Linux. */
const ALIGNMENT = 65_536;
/** Below this, filling costs less than the system call and its page faults. */
export const MIN_RELEASE_BYTES = 512 * 1024;
const MADV_DONTNEED = 4;

const proven = new WeakSet<Uint8Array>();
let libc: Libc | undefined;

/** Lets `zero` hand pages back on this thread. */
export async function enablePageRelease(): Promise<void> {
  libc ??= await openLibc().catch(() => undefined);
}

/** Zeroes part of a WebAssembly memory. Of a long part the kernel drops the pages, which skips those never touched. */
export function zero(memory: Uint8Array, start: number, end: number): void {
  if (libc && end - start >= MIN_RELEASE_BYTES) {
    const [first, last] = [Math.ceil(start / ALIGNMENT) * ALIGNMENT, Math.floor(end / ALIGNMENT) * ALIGNMENT];
    // Only private anonymous pages come back as zeros, so each memory has to prove that once.
    const isProven = proven.has(memory);
    if (!isProven) memory[first] = 1;
    const isDropped = libc.madvise(memory.subarray(first, last), BigInt(last - first), MADV_DONTNEED) === 0;
    if (isDropped && (isProven || memory[first] === 0)) {
      if (!isProven) proven.add(memory);
      memory.fill(0, start, first).fill(0, last, end);
      return;
    }
    libc = undefined;
  }
  memory.fill(0, start, end);
}
