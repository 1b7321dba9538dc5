import type { LogRecord } from "./log.ts";

/** Spells out control and direction characters, so that text from a guest or a file cannot drive a terminal. */
export function printable(text: string): string {
  return text.replace(
    /[\p{Cc}\p{Bidi_Control}\u2028\u2029]/gu,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`,
  );
}

export function formatJson({ time, level, message, fields }: LogRecord): string {
  return printable(JSON.stringify({ time: new Date(time).toISOString(), level, msg: message, ...fields }));
}

export function parseJsonLine(line: string): LogRecord {
  const { time, level, msg, ...fields } = JSON.parse(line);
  return { time: Date.parse(time), level, message: String(msg), fields };
}

export function formatText({ time, level, message, fields }: LogRecord): string {
  let line = `${new Date(time).toISOString().slice(11, 23)} ${level.toUpperCase().padEnd(5)} ${message}`;
  for (const [name, value] of Object.entries(fields)) {
    if (value === undefined) continue;
    line += `  ${name}=${/^[^\s"]+$/.test(String(value)) ? value : JSON.stringify(value)}`;
  }
  return printable(line);
}
