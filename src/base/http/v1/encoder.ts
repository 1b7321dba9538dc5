/** Writes the parts of HTTP/1.1 messages, as text in which each character stands for one byte. */
import { fieldEncoder, type HeaderList } from "../headers.ts";
import { REASON_PHRASES } from "../reason-phrases.ts";

export const UPGRADE_HEADERS: readonly string[] = ["connection", "upgrade", "upgrade", "websocket"];

const statusLines: string[] = [];

export function statusLine(status: number): string {
  statusLines[status] ??= `HTTP/1.1 ${status} ${REASON_PHRASES[status] ?? ""}\r\n`;
  return statusLines[status];
}

/** Throws if a name or value could be read as more than one line. */
export const fieldLines: (headers: HeaderList) => string = fieldEncoder(
  (name) => `${name}: `,
  (value) => `${value}\r\n`,
);

export function responseHead(status: number, headers: HeaderList): string {
  return `${statusLine(status)}${fieldLines(headers)}\r\n`;
}

/** Writes one chunk. An empty one would end the body, so it is left out. */
export function writeChunk(target: { write(part: string | Uint8Array): void }, bytes: Uint8Array): void {
  if (bytes.length === 0) return;
  target.write(`${bytes.length.toString(16)}\r\n`);
  target.write(bytes);
  target.write("\r\n");
}

export function lastChunk(trailers: HeaderList | undefined): string {
  return `0\r\n${fieldLines(trailers ?? [])}\r\n`;
}
