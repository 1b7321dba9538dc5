/** Where a rate limit's counters live. */
import { LOCK_BYTES, SharedLock } from "../../../base/threads/shared-lock.ts";
import { steadyNow } from "../../../base/threads/steady-clock.ts";
import type { Tally } from "../../../stores/peers.ts";
import type { PolicyHost, TallyExchange } from "../policy-host.ts";
import { Counters, isCounterKey, MAX_COUNTERS } from "./counters.ts";
import { type RedisConfig, redisFor } from "./redis.ts";

const GOSSIP_INTERVAL_MS = 5;

export interface Limit {
  /** The same on every node that has this limit, whatever its `max_value`. */
  id: string;
  max: number;
  windowMs: number;
  /** Without variables, all requests count in one counter. */
  hasKeys: boolean;
}

/** For each limit, the key of the counter that a request counts in, or undefined if the limit does not apply. */
export type Keys = (string | undefined)[];

/** Counts a request in all of its counters and gives 0, or in none and gives the milliseconds until it would fit. */
export type Scope = (keys: Keys) => number | Promise<number | undefined>;

export function localScope(limits: readonly Limit[], host: PolicyHost, shared: boolean): Scope {
  const fleet = shared ? host.services.fleet : undefined;
  // One lock for all of the limits, since a request counts in all of them or in none.
  const lock = new SharedLock(host.share(["lock"], LOCK_BYTES));
  const latest = new Float64Array(host.share(["time"], Float64Array.BYTES_PER_ELEMENT));
  const counted = limits.map(({ id, max, windowMs, hasKeys }, index) => {
    const capacity = hasKeys ? MAX_COUNTERS : 1;
    const memory = host.share(["counters", id, shared], Counters.byteLength(capacity));
    const counters = new Counters(windowMs, shared, capacity, memory);
    const gossip = fleet && host.keep(["gossip", id], () => new Gossip(id, windowMs, counters, lock, fleet));
    return { index, max, windowMs, counters, gossip };
  });
  const count = (keys: Keys): number => {
    // Only the wall clock is the same across nodes, and only the steady one cannot be set back.
    // Threads read that one up to a millisecond apart, and counters rely on a time that never goes back.
    if (!shared) latest[0] = Math.max(latest[0] as number, steadyNow());
    const now = shared ? Date.now() : (latest[0] as number);
    let waitMs = 0;
    for (const { index, max, windowMs, counters } of counted) {
      const key = keys[index];
      const counter = key === undefined ? undefined : counters.find(key, now);
      if (key !== undefined && (counter?.count ?? 0) >= max)
        waitMs = Math.max(waitMs, counter ? counter.endsAt - now : windowMs);
    }
    if (waitMs > 0) return waitMs;
    for (const { index, counters, gossip } of counted) {
      const key = keys[index];
      if (key === undefined) continue;
      const { endsAt } = counters.add(key, now, 1);
      gossip?.tell(key, endsAt);
    }
    return 0;
  };
  return (keys) => {
    lock.acquire();
    try {
      return count(keys);
    } finally {
      lock.release();
    }
  };
}

/** Tells the other members what this node has counted, and adds what they have. */
class Gossip {
  private readonly untold = new Map<string, Tally>();
  private readonly receive: (tally: Tally) => void;

  constructor(
    private readonly id: string,
    windowMs: number,
    counters: Counters,
    lock: SharedLock,
    private readonly fleet: TallyExchange,
  ) {
    this.receive = ([, key, endsAt, count]) => {
      const now = Date.now();
      // A sender whose clock is ahead has counted in a window that is about to open here.
      if (endsAt <= now || endsAt > now + 2 * windowMs || !isCounterKey(key)) return;
      lock.acquire();
      counters.add(key, now, count);
      lock.release();
    };
    fleet.receivers.set(id, this.receive);
  }

  tell(key: string, endsAt: number): void {
    if (this.untold.size === 0) setTimeout(() => this.flush(), GOSSIP_INTERVAL_MS);
    const tally = this.untold.get(key);
    if (tally?.[2] === endsAt) tally[3]++;
    else this.untold.set(key, [this.id, key, endsAt, 1]);
  }

  close(): void {
    if (this.fleet.receivers.get(this.id) === this.receive) this.fleet.receivers.delete(this.id);
  }

  private flush(): void {
    this.fleet.send([...this.untold.values()]);
    this.untold.clear();
  }
}

/** Each key has two arguments: its maximum and its window. */
const COUNT_SCRIPT = `
local wait = 0
for i, key in ipairs(KEYS) do
  if tonumber(redis.call('GET', key) or 0) >= tonumber(ARGV[2 * i - 1]) then
    local left = redis.call('PTTL', key)
    wait = math.max(wait, left >= 0 and left + 1 or tonumber(ARGV[2 * i]))
  end
end
if wait > 0 then return wait end
for i, key in ipairs(KEYS) do
  if redis.call('INCR', key) == 1 then redis.call('PEXPIRE', key, ARGV[2 * i]) end
end
return 0`;

export function redisScope(limits: readonly Limit[], host: PolicyHost, config: RedisConfig): Scope {
  const redis = redisFor(config, host);
  return async (keys) => {
    const applying = limits.flatMap((limit, index) =>
      keys[index] === undefined ? [] : [{ ...limit, key: keys[index] }],
    );
    if (applying.length === 0) return 0;
    const names = applying.map(({ id, key }) => `${config.key_prefix}:${id}:${key}`);
    const bounds = applying.flatMap(({ max, windowMs }) => [`${max}`, `${windowMs}`]);
    const answer = await redis.send("EVAL", COUNT_SCRIPT, `${names.length}`, ...names, ...bounds);
    return answer && Number(answer.reply);
  };
}
