/** Only there so that a failing test ends with a useful message. No test measures time. */
const PATIENCE_MS = 30_000;

/** Polls until `probe` gives something truthy, and returns that. */
export async function until(probe, describe = () => String(probe)) {
  const giveUpAt = Date.now() + PATIENCE_MS;
  for (;;) {
    const result = await probe();
    if (result) return result;
    if (Date.now() > giveUpAt) throw new Error(`gave up waiting for ${describe()}`);
    await Bun.sleep(10);
  }
}

/** Waits until `read` has stopped changing, and returns its value. */
export async function settled(read) {
  for (;;) {
    const last = read();
    await Bun.sleep(300);
    if (read() === last) return last;
  }
}

/** Runs `task` `total` times, `concurrency` at once, and returns the results. */
export async function repeat(total, concurrency, task) {
  const results = [];
  let started = 0;
  const lane = async () => {
    while (started < total) results.push(await task(started++));
  };
  await Promise.all(Array.from({ length: concurrency }, lane));
  return results;
}
