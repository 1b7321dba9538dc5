/** Reads a tar archive in memory, in the ustar, pax or GNU format. nanotar reports neither links nor all long names. */
import { Buffer } from "node:buffer";

const BLOCK = 512;
const MAX_NAME_BYTES = 4096;

/** With none of `data`, `symlink` and `hardLink`, it is a folder or a device. */
export interface TarEntry {
  name: string;
  isFolder?: boolean;
  data?: Uint8Array;
  symlink?: string;
  hardLink?: string;
}

/** An empty archive is only zeros. */
export function isTar(bytes: Uint8Array): boolean {
  return textOf(bytes.subarray(257, 262)) === "ustar" || bytes.subarray(0, BLOCK).every((byte) => byte === 0);
}

export function* entriesOf(tar: Uint8Array): Generator<TarEntry> {
  /** What the entries before this one have said about it. */
  let extended = new Map<string, Uint8Array>();
  for (let offset = 0; tar[offset]; ) {
    const header = tar.subarray(offset, offset + BLOCK);
    const field = (start: number, length: number): string => textOf(header.subarray(start, start + length));
    const fieldOr = (key: string, plain: string): string => textOf(extended.get(key)) || plain;
    const type = field(156, 1) || "0";
    const stated = extended.has("size") ? Number(fieldOr("size", "")) : Number.parseInt(field(124, 12), 8);
    // Links, devices and folders have no content, whatever their size says.
    const size = "123456".includes(type) ? 0 : stated;
    if (!Number.isInteger(size) || size < 0) throw new Error("a file in it has no size");
    if (offset + BLOCK + size > tar.length) throw new Error("it is cut short");
    const data = tar.subarray(offset + BLOCK, offset + BLOCK + size);
    offset += BLOCK + Math.ceil(size / BLOCK) * BLOCK;

    if (type === "x") readRecords(data, extended);
    else if (type === "L" || type === "K") extended.set(type === "L" ? "path" : "linkpath", data);
    else if (type !== "g") {
      // GNU's format, whose mark ends in a space, has other fields where the prefix is.
      const prefix = field(257, 6) === "ustar" && field(345, 155);
      const name = fieldOr("path", prefix ? `${prefix}/${field(0, 100)}` : field(0, 100));
      const target = fieldOr("linkpath", field(157, 100));
      extended = new Map();
      if (type === "1") yield { name, hardLink: target };
      else if (type === "2") yield { name, symlink: target };
      else if (type === "5" || name.endsWith("/")) yield { name, isFolder: true };
      else yield "07".includes(type) ? { name, data } : { name };
    }
  }
}

/** A pax record is `<its own length> <key>=<value>\n`. */
function readRecords(data: Uint8Array, into: Map<string, Uint8Array>): void {
  const records = Buffer.from(data.buffer, data.byteOffset, data.length);
  for (let offset = 0; records[offset]; ) {
    const [head = "", length, key] =
      /^(\d+) (?:(path|linkpath|size)=)?/.exec(records.toString("latin1", offset, offset + 32)) ?? [];
    if (!(Number(length) > head.length)) throw new Error("an extended header in it is malformed");
    if (key) into.set(key, records.subarray(offset + head.length, offset + Number(length) - 1));
    offset += Number(length);
  }
}

const decoder = new TextDecoder();

function textOf(bytes: Uint8Array = new Uint8Array(0)): string {
  if (bytes.length > MAX_NAME_BYTES) throw new Error(`a name in it is over ${MAX_NAME_BYTES} bytes`);
  const end = bytes.indexOf(0);
  return decoder.decode(end < 0 ? bytes : bytes.subarray(0, end));
}
