/** Runs tasks one at a time, in the order in which they were given. */
export class Serial {
  private last: Promise<unknown> = Promise.resolve();
  private queued: Promise<unknown> | undefined;

  /** Settles once all that was given so far has. */
  get idle(): Promise<unknown> {
    return this.last;
  }

  run<T>(task: () => Promise<T> | T): Promise<T> {
    const result = this.last.then(task);
    this.last = result.catch(() => undefined);
    return result;
  }

  /** For a task that is always the same: calls made while one waits share its run. */
  coalesced<T>(task: () => Promise<T>): Promise<T> {
    this.queued ??= this.run(() => {
      this.queued = undefined;
      return task();
    });
    return this.queued as Promise<T>;
  }
}
