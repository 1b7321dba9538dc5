import { Readable } from "node:stream";
import { formatJson } from "./format.ts";
import { isLogged, type LogLevel, type LogRecord } from "./log.ts";

const HISTORY_LINES = 1000;
const MAX_FOLLOWERS = 32;
/** What may wait for a follower that does not read. Further lines are dropped and counted. */
const FOLLOWER_BUFFER_BYTES = 1024 * 1024;

interface Follower {
  stream: Readable;
  level: LogLevel;
  dropped: number;
}

/** The latest log lines, and those who follow new ones through the admin API. */
export class LogHistory {
  private readonly ring: LogRecord[] = [];
  private written = 0;
  private readonly followers = new Set<Follower>();

  add(record: LogRecord): void {
    this.ring[this.written++ % HISTORY_LINES] = record;
    for (const follower of this.followers) this.offer(follower, record);
  }

  /** JSON lines: the last `lines` at `level` or above and, with `follow`, all that come. Undefined if too many follow. */
  read(lines: number, level: LogLevel, follow: boolean): Readable | undefined {
    if (follow && this.followers.size >= MAX_FOLLOWERS) return undefined;
    const stream = new Readable({ read: () => undefined });
    const oldest = this.written % HISTORY_LINES;
    const past = [...this.ring.slice(oldest), ...this.ring.slice(0, oldest)].filter((r) => isLogged(r.level, level));
    for (const record of past.slice(Math.max(0, past.length - lines))) stream.push(`${formatJson(record)}\n`);
    if (follow) {
      const follower = { stream, level, dropped: 0 };
      this.followers.add(follower);
      stream.once("close", () => this.followers.delete(follower));
    } else stream.push(null);
    return stream;
  }

  endFollowers(): void {
    for (const { stream } of this.followers) stream.push(null);
    this.followers.clear();
  }

  private offer(follower: Follower, record: LogRecord): void {
    if (!isLogged(record.level, follower.level)) return;
    if (follower.stream.readableLength > FOLLOWER_BUFFER_BYTES) {
      follower.dropped++;
      return;
    }
    if (follower.dropped > 0) {
      const message = "log lines were dropped because this reader is too slow";
      follower.stream.push(
        `${formatJson({ ...record, level: "warn", message, fields: { dropped: follower.dropped } })}\n`,
      );
      follower.dropped = 0;
    }
    follower.stream.push(`${formatJson(record)}\n`);
  }
}
