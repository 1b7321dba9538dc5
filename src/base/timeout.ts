/** Timeouts of one length, in the order in which they were set, which is the order in which they are due. */
interface Queue {
  ms: number;
  first: Timeout | undefined;
  last: Timeout | undefined;
}

const queues = new Map<number, Queue>();

/**
 * A timeout that is cheap enough to set several times for every request. All timeouts of one length share one of the
 * runtime's timers, so setting one only moves it to the end of a list.
 */
export class Timeout {
  private queue: Queue | undefined;
  private previous: Timeout | undefined;
  private next: Timeout | undefined;
  private dueAt = 0;

  constructor(private readonly owner: { onTimeout(): void }) {}

  /** Replaces whatever time was set before. */
  set(ms: number): void {
    const queue = this.queue?.ms === ms ? this.queue : (queues.get(ms) ?? Timeout.openQueue(ms));
    this.clear();
    this.dueAt = performance.now() + ms;
    this.queue = queue;
    this.previous = queue.last;
    if (queue.last) queue.last.next = this;
    else queue.first = this;
    queue.last = this;
  }

  clear(): void {
    const { queue, previous, next } = this;
    if (!queue) return;
    if (previous) previous.next = next;
    else queue.first = next;
    if (next) next.previous = previous;
    else queue.last = previous;
    this.queue = undefined;
    this.previous = undefined;
    this.next = undefined;
  }

  private static openQueue(ms: number): Queue {
    const queue = { ms, first: undefined, last: undefined };
    queues.set(ms, queue);
    setTimeout(Timeout.expire, ms, queue);
    return queue;
  }

  private static expire(queue: Queue): void {
    const now = performance.now();
    for (let due = queue.first; due && due.dueAt <= now; due = queue.first) {
      due.clear();
      due.owner.onTimeout();
    }
    if (queue.first) setTimeout(Timeout.expire, Math.ceil(queue.first.dueAt - now), queue);
    else queues.delete(queue.ms);
  }
}
