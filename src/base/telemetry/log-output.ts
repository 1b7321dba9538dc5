import { Buffer } from "node:buffer";
import { setTimeout as sleep } from "node:timers/promises";
import { isatty } from "node:tty";
import { codeOf } from "../errors.ts";
import { writeStdout } from "../platform/stdout.ts";
import { formatJson, formatText } from "./format.ts";
import { isLogged, type LogFields, type LogLevel, type LogRecord, type LogSink } from "./log.ts";
import { LogHistory } from "./log-history.ts";

const STDOUT = 1;
/** Lines that wait for a stalled reader. Further ones are dropped and counted. */
const MAX_BACKLOG_CHARACTERS = 4 * 1024 * 1024;
const RETRY_MS = 10;
const FLUSH_DEADLINE_MS = 1000;

/** Writes log records to standard output without ever blocking the caller. */
export class LogOutput {
  level: LogLevel = "info";
  readonly history = new LogHistory();
  droppedTotal = 0;
  private readonly format = isatty(STDOUT) ? formatText : formatJson;
  private backlog = "";
  private dropped = 0;
  private writing: Promise<void> | undefined;

  readonly sink: LogSink = (record) => {
    if (isLogged(record.level, this.level)) this.enqueue(record);
  };

  /** When `silent`, lines go to the history alone. */
  constructor(private readonly silent = false) {}

  /** Logs a line whatever the level is set to. */
  announce(message: string, fields: LogFields): void {
    this.enqueue({ time: Date.now(), level: "info", message, fields });
  }

  /** Counts lines that never got here. The next line that is written says so. */
  countDropped(lines: number): void {
    this.dropped += lines;
    this.droppedTotal += lines;
  }

  /** Waits for the backlog, but not for a reader that has stopped. */
  async flush(): Promise<void> {
    await Promise.race([this.writing, sleep(FLUSH_DEADLINE_MS)]);
  }

  private enqueue(record: LogRecord): void {
    this.history.add(record);
    if (this.silent) return;
    if (this.backlog.length <= MAX_BACKLOG_CHARACTERS) this.append(record);
    else this.countDropped(1);
    this.writing ??= this.drain();
  }

  private append(record: LogRecord): void {
    this.backlog += `${this.format(record)}\n`;
  }

  private async drain(): Promise<void> {
    while (this.backlog) {
      const bytes = Buffer.from(this.backlog);
      this.backlog = "";
      if (this.dropped > 0) {
        const message = "log lines were dropped because standard output is not read fast enough";
        this.append({ time: Date.now(), level: "warn", message, fields: { dropped: this.dropped } });
        this.dropped = 0;
      }
      await writeAll(bytes);
    }
    this.writing = undefined;
  }
}

async function writeAll(bytes: Buffer): Promise<void> {
  let offset = 0;
  while (offset < bytes.length) {
    try {
      offset += await writeStdout(bytes.subarray(offset));
    } catch (error) {
      // With the reader gone or its disk full there is nowhere to say so, and serving matters more.
      if (codeOf(error) !== "EAGAIN") return;
      await sleep(RETRY_MS);
    }
  }
}
