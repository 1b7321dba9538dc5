/**
 * Zeroes only the pages of a WebAssembly memory that can have been written.
 *
 * The few pages that a guest keeps using stay mapped, and are filled every time. All others are handed back to the
 * kernel, so that touching one is a page fault. The kernel counts each thread's faults. While that count stands still,
 * none of those pages has been touched, by the guest or by the host on its behalf.
 */
import { type Libc, openLibc } from "./libc.ts";

/** A start and an end. */
export type Range = readonly [number, number];

/** Filling less than this costs less than asking the kernel. */
const MIN_TRACKED_BYTES = 128 * 1024;
/** If more than this is in use, all of it is handed back, which then costs less than filling. */
const MAX_KEPT_BYTES = 512 * 1024;
const MAX_KEPT_RANGES = 32;
/** After this many wipes all pages are handed back, so that those which one invocation has used do not stay for ever. */
const RELEARN_AFTER_WIPES = 4096;
/** For this many wipes after too much was in use, the kernel is not asked what is. */
const BACK_OFF_WIPES = 64;
const [MADV_DONTNEED, MADV_NOHUGEPAGE, RUSAGE_THREAD] = [4, 15, 1] as const;

let libc: Libc | undefined;
let pageBytes = 0;
/** `struct rusage`, of which the low halves of the counts of minor and major faults are read. */
const usage = new Uint32Array(36);
const usageBytes = new Uint8Array(usage.buffer);

/** Without this, a wiper on this thread fills everything. */
export async function enablePageTracking(): Promise<void> {
  libc ??= await openLibc().catch(() => undefined);
  pageBytes = libc?.getpagesize() ?? 0;
}

/** NaN, which equals nothing, if the kernel does not say. */
function pageFaults(system: Libc): number {
  return system.getrusage(RUSAGE_THREAD, usageBytes) === 0 ? (usage[16] as number) + (usage[18] as number) : Number.NaN;
}

export class PageWiper {
  /** The whole pages within the ranges. Empty if everything is filled. */
  private tracked: Range[] = [];
  /** What is filled every time, because it is not made of whole pages. */
  private always: readonly Range[];
  private kept: Range[] = [];
  /** The count of faults when the tracked pages that are not kept were last known to be unmapped. */
  private faults = Number.NaN;
  private wipes = 0;
  private learnsAt = 1;

  /** `memory` is all of a WebAssembly memory, until it grows. `ranges` are the parts of it to wipe. */
  constructor(
    readonly memory: Uint8Array,
    private readonly ranges: readonly Range[],
  ) {
    this.always = ranges;
    if (!libc) return;
    const inner = ([start, end]: Range): Range => [
      Math.ceil(start / pageBytes) * pageBytes,
      Math.floor(end / pageBytes) * pageBytes,
    ];
    const isLong = (range: Range): boolean => inner(range)[1] - inner(range)[0] >= MIN_TRACKED_BYTES;
    const tracked = ranges.filter(isLong).map(inner);
    if (!tracked[0] || !this.isTrackable(libc, tracked[0][0])) return;
    this.tracked = tracked;
    this.always = ranges
      .flatMap((range): Range[] =>
        isLong(range)
          ? [
              [range[0], inner(range)[0]],
              [inner(range)[1], range[1]],
            ]
          : [range],
      )
      .filter(([start, end]) => start < end);
  }

  wipe(): void {
    const mustSort =
      libc && this.tracked.length > 0 && (++this.wipes % RELEARN_AFTER_WIPES === 0 || pageFaults(libc) !== this.faults);
    if (mustSort) this.sortPages(libc as Libc);
    for (const [start, end] of this.always) this.memory.fill(0, start, end);
    for (const [start, end] of this.kept) this.memory.fill(0, start, end);
    if (mustSort) this.faults = pageFaults(libc as Libc);
  }

  /** Only private anonymous pages come back as zeros, and not every kernel counts faults, so each memory proves both. */
  private isTrackable(system: Libc, page: number): boolean {
    const { memory } = this;
    // A huge page would map the neighbours of a page without a fault for each.
    system.madvise(memory, BigInt(memory.length), MADV_NOHUGEPAGE);
    if (!this.release(system, page, page + pageBytes)) return false;
    const before = pageFaults(system);
    memory[page] = 1;
    return pageFaults(system) > before && this.release(system, page, page + pageBytes) && memory[page] === 0;
  }

  /** Decides which pages to keep, and hands back the rest. Whatever it decides, every page is zeroed one way or the other. */
  private sortPages(system: Libc): void {
    const learns = this.wipes > this.learnsAt && this.wipes % RELEARN_AFTER_WIPES !== 0;
    this.kept = learns ? this.mappedRanges(system) : [];
    let isReleased = true;
    for (const [start, end] of this.tracked) {
      let position = start;
      for (const [from, to] of this.kept) {
        if (from < start || to > end) continue;
        isReleased &&= this.release(system, position, from);
        position = to;
      }
      isReleased &&= this.release(system, position, end);
    }
    if (!isReleased) [this.tracked, this.kept, this.always] = [[], [], this.ranges];
  }

  private mappedRanges(system: Libc): Range[] {
    const isMapped = new Uint8Array(this.memory.length / pageBytes);
    system.mincore(this.memory, BigInt(this.memory.length), isMapped);
    const ranges: [number, number][] = [];
    let bytes = 0;
    for (const [start, end] of this.tracked) {
      for (let page = start; page < end; page += pageBytes) {
        if (!((isMapped[page / pageBytes] as number) & 1)) continue;
        const last = ranges.at(-1);
        if (page > start && last?.[1] === page) last[1] += pageBytes;
        else ranges.push([page, page + pageBytes]);
        bytes += pageBytes;
        if (bytes <= MAX_KEPT_BYTES && ranges.length <= MAX_KEPT_RANGES) continue;
        this.learnsAt = this.wipes + BACK_OFF_WIPES;
        return [];
      }
    }
    return ranges;
  }

  private release(system: Libc, start: number, end: number): boolean {
    return start === end || system.madvise(this.memory.subarray(start, end), BigInt(end - start), MADV_DONTNEED) === 0;
  }
}
