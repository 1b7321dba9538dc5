export const LOG_LEVELS = ["debug", "info", "warn", "error"] as const;
export type LogLevel = (typeof LOG_LEVELS)[number];

export type LogFields = Record<string, string | number | boolean | undefined>;

export interface LogRecord {
  time: number;
  level: LogLevel;
  message: string;
  fields: LogFields;
}

export type LogSink = (record: LogRecord) => void;

export function isLogged(level: LogLevel, threshold: LogLevel): boolean {
  return LOG_LEVELS.indexOf(level) >= LOG_LEVELS.indexOf(threshold);
}

/** How many lines of one topic `throttled` lets through each second. */
const LINES_PER_SECOND = 10;

export class Logger {
  private readonly topics = new Map<string, { second: number; lines: number; suppressed: number }>();

  constructor(
    private readonly sink: LogSink,
    private readonly tags: LogFields = {},
  ) {}

  /** A logger that adds `tags` to every line. */
  with(tags: LogFields): Logger {
    return new Logger(this.sink, { ...this.tags, ...tags });
  }

  write(level: LogLevel, message: string, fields?: LogFields, time: number = Date.now()): void {
    this.sink({ time, level, message, fields: { ...this.tags, ...fields } });
  }

  info(message: string, fields?: LogFields): void {
    this.write("info", message, fields);
  }

  warn(message: string, fields?: LogFields): void {
    this.write("warn", message, fields);
  }

  error(message: string, fields?: LogFields): void {
    this.write("error", message, fields);
  }

  /** For lines that traffic can cause at any rate. `topic` must come from a fixed set. */
  throttled(topic: string, level: LogLevel, message: string, fields?: LogFields): void {
    const second = Math.floor(Date.now() / 1000);
    let state = this.topics.get(topic);
    if (state?.second !== second) {
      state = { second, lines: 0, suppressed: state?.suppressed ?? 0 };
      this.topics.set(topic, state);
    }
    if (++state.lines > LINES_PER_SECOND) {
      state.suppressed++;
      return;
    }
    this.write(level, message, { ...fields, suppressed: state.suppressed || undefined });
    state.suppressed = 0;
  }
}
