/** The serialised form of a header map: a count, two lengths for each pair, then each text with a NUL after it. */
import { Buffer } from "node:buffer";
import type { HeaderList } from "../../../base/http/headers.ts";

export function encodePairs(lines: HeaderList): Buffer {
  const lengths = Buffer.alloc(4 + 4 * lines.length);
  lengths.writeUInt32LE(lines.length / 2);
  for (const [index, text] of lines.entries()) lengths.writeUInt32LE(text.length, 4 + 4 * index);
  return Buffer.concat([lengths, Buffer.from(lines.map((text) => `${text}\0`).join(""), "latin1")]);
}

/** Undefined if it is malformed. An empty map may also be no bytes, or a single zero. */
export function decodePairs(bytes: Buffer): HeaderList | undefined {
  if (bytes.length < 4) return bytes.some(Boolean) ? undefined : [];
  const count = 2 * bytes.readUInt32LE(0);
  const lines: HeaderList = [];
  let offset = 4 + 4 * count;
  while (lines.length < count && offset < bytes.length) {
    const end = offset + bytes.readUInt32LE(4 + 4 * lines.length);
    lines.push(bytes.toString("latin1", offset, end));
    offset = end + 1;
  }
  return offset <= bytes.length && lines.length === count ? lines : undefined;
}
