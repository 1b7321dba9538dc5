/** Virtual time and a seeded source of chance. */
import { setImmediate as nextTurn } from "node:timers/promises";
import type { Cancel } from "../../src/fleet/cluster/environment.ts";

interface Event {
  task: (() => void) | undefined;
}

export class World {
  now = 0;
  /** By the millisecond in which they are due. */
  private readonly events = new Map<number, Event[]>();

  constructor(private seed: number) {}

  /** From 0 up to 1. A Lehmer generator: weak, but enough to shuffle faults. */
  random(): number {
    this.seed = (this.seed * 48_271) % 2_147_483_647;
    return this.seed / 2_147_483_647;
  }

  between(low: number, high: number): number {
    return low + Math.floor(this.random() * (high - low + 1));
  }

  pick<T>(items: readonly T[]): T {
    return items[this.between(0, items.length - 1)] as T;
  }

  after(delayMs: number, task: () => void): Cancel {
    const event: Event = { task };
    const at = this.now + Math.max(1, Math.ceil(delayMs));
    this.events.getOrInsert(at, []).push(event);
    return () => {
      event.task = undefined;
    };
  }

  async run(durationMs: number): Promise<void> {
    await nextTurn();
    for (const end = this.now + durationMs; this.now < end; ) {
      const due = this.events.get(++this.now);
      if (!due) continue;
      this.events.delete(this.now);
      for (const { task } of due) task?.();
      await nextTurn();
    }
  }

  /** Runs until `isDone`, and returns how long that took. */
  async until(isDone: () => boolean, limitMs: number, stepMs = 100): Promise<number> {
    const start = this.now;
    while (!isDone()) {
      if (this.now - start > limitMs) throw new Error(`not done after ${limitMs} ms: ${isDone}`);
      await this.run(stepMs);
    }
    return this.now - start;
  }

  async settle<T>(promise: Promise<T>): Promise<T> {
    let settled = false;
    const mark = (): void => {
      settled = true;
    };
    promise.then(mark, mark);
    await this.until(() => settled, 60_000, 5);
    return promise;
  }
}
