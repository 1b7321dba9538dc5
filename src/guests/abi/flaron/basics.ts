/** Logs, secrets and the time. */

import type { LogLevel } from "../../../base/telemetry/log.ts";
import type { HostFunction, HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, jsonHelper, readName } from "./call.ts";

function logAt(level: LogLevel): HostFunction<FlaronCall> {
  return ({ call, memory }, pointer: number, length: number) => call.log(level, memory.bytes(pointer, length));
}

function formatTime(format: string, now: Date): string {
  switch (format) {
    case "unix":
      return String(Math.floor(now.getTime() / 1000));
    case "ms":
      return String(now.getTime());
    case "ns":
      return `${now.getTime()}000000`;
    case "http":
      return now.toUTCString();
    case "iso8601":
      return now.toISOString();
    default:
      return `${now.toISOString().slice(0, 19)}Z`;
  }
}

export const imports: HostModule<FlaronCall> = {
  log_info: logAt("info"),
  log_warn: logAt("warn"),
  log_error: logAt("error"),
  secret_get: (host, name: number, length: number) =>
    give(host, "secret_get", host.call.secret(readName(host, name, length))),
  timestamp: jsonHelper("timestamp", (input) => formatTime(input.text("format", ""), new Date())),
};
