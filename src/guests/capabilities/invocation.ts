import { Buffer } from "node:buffer";
import type { LogLevel } from "../../base/telemetry/log.ts";
import { secretAt } from "../../config/secret-versions.ts";
import type { Gate, Group, StoreSession } from "../../stores/session.ts";
import type { Guest } from "./guest.ts";

const MAX_LOG_LINES = 100;
export const MAX_LOG_LINE_BYTES = 4096;

type Allowance = "sparkReads" | "sparkWrites" | "plasmaReads" | "plasmaWrites" | "kvReads" | "ids" | "fetches";

const SETTINGS = {
  sparkReads: "store_reads",
  sparkWrites: "store_writes",
  plasmaReads: "store_reads",
  plasmaWrites: "store_writes",
  kvReads: "store_reads",
  ids: "ids",
} as const;

/** One run of a guest's export: what it has used, and what its output waits for. ABIs extend it. */
export class Invocation implements Gate {
  group: Group | undefined;
  /** What the guest has written to standard output and error since their last line breaks. */
  unfinishedLines: [Buffer, Buffer] | undefined;
  /** While it is set, the guest's log lines are added to it too. */
  transcript: string[] | undefined;
  private used: Partial<Record<Allowance, number>> | undefined;
  private logLines = 0;

  constructor(
    readonly guest: Guest,
    private readonly isExpired: () => boolean,
    /** What it serves, for its log lines and its outbound requests. */
    readonly cause: { id: string; trace: readonly string[] | undefined } | undefined,
  ) {}

  get expired(): boolean {
    return this.isExpired();
  }

  get stores(): StoreSession {
    if (!this.guest.stores) throw new Error("an import uses the stores without declaring so");
    return this.guest.stores;
  }

  /** Counts one use. Returns false when none is left, and says so in the log the first time. */
  spend(allowance: Allowance): boolean {
    const { limits, max_fetch_requests } = this.guest.grants;
    const limit = allowance === "fetches" ? max_fetch_requests : limits[SETTINGS[allowance]];
    this.used ??= {};
    const used = (this.used[allowance] ?? 0) + 1;
    this.used[allowance] = used;
    if (used === limit + 1) {
      const setting = allowance === "fetches" ? "max_fetch_requests" : `limits.${SETTINGS[allowance]}`;
      this.warn(`a call was refused: ${setting} allows ${limit} in one invocation`);
    }
    return used <= limit;
  }

  /** A line from the guest. */
  log(level: LogLevel, text: Buffer): void {
    if (++this.logLines === MAX_LOG_LINES + 1) this.warn(`log lines past ${MAX_LOG_LINES} were dropped`);
    if (this.logLines > MAX_LOG_LINES) return;
    const line = text.toString("utf8", 0, MAX_LOG_LINE_BYTES);
    this.transcript?.push(line);
    this.guest.log.write(level, line, { request_id: this.cause?.id });
  }

  /** A line from the host about something that it refused. */
  warn(message: string): void {
    this.guest.log.throttled("refusal", "warn", message.slice(0, MAX_LOG_LINE_BYTES), { request_id: this.cause?.id });
  }

  /** Logs what was written to standard output (1) or error (2), line by line. */
  print(descriptor: 1 | 2, bytes: Buffer): void {
    if (this.logLines > MAX_LOG_LINES) return;
    this.unfinishedLines ??= [Buffer.alloc(0), Buffer.alloc(0)];
    const stream = descriptor === 1 ? 0 : 1;
    let rest = bytes;
    while (this.logLines <= MAX_LOG_LINES) {
      const end = rest.indexOf(0x0a);
      const parts = [this.unfinishedLines[stream], rest.subarray(0, end < 0 ? rest.length : end)] as const;
      const line = Buffer.concat(parts, Math.min(parts[0].length + parts[1].length, MAX_LOG_LINE_BYTES));
      this.unfinishedLines[stream] = end < 0 ? line : Buffer.alloc(0);
      if (end < 0) return;
      this.log(descriptor === 1 ? "info" : "warn", line);
      rest = rest.subarray(end + 1);
    }
  }

  /** Logs output that has no final line break. */
  flushOutput(): void {
    this.unfinishedLines?.forEach((line, stream) => {
      if (line.length > 0) this.log(stream === 0 ? "info" : "warn", line);
    });
    this.unfinishedLines = undefined;
  }

  /** The version in effect at a time, or now. */
  secret(name: string, atSeconds?: number): Uint8Array | undefined {
    const { allowed_secrets, secrets } = this.guest.grants;
    const secret = secretAt(secrets, name, atSeconds);
    if (secret) return secret;
    // A guest that mistakes the name for the key itself would otherwise have it logged.
    if (allowed_secrets.includes(name))
      this.warn(`the site has no secret "${name}"; add it under secrets, or with "edged secret set"`);
    else this.warn(`a secret was denied: ${this.describeDenied(name)} is not in allowed_secrets`);
    return undefined;
  }

  private describeDenied(name: string): string {
    const bytes = Buffer.from(name);
    const isKey = [...this.guest.grants.secrets.values()].some((secret) => bytes.equals(secret));
    return isKey || name.length > 64 ? "what looks like a key, where a secret's name belongs," : `"${name}"`;
  }
}
