/** The compression of header fields in HTTP/2 (RFC 7541). */
import type { Buffer } from "node:buffer";
import { fieldEncoder, type HeaderList } from "../headers.ts";
import { ErrorCode, SessionError } from "./frames.ts";
import { decodeHuffman } from "./huffman.ts";

const TABLE_BYTES = 4096;
const ENTRY_OVERHEAD_BYTES = 32;

/** Appendix A, with `=` before a value. The first entry has index 1. */
const STATIC_TABLE = `:authority :method=GET :method=POST :path=/ :path=/index.html :scheme=http :scheme=https
  :status=200 :status=204 :status=206 :status=304 :status=400 :status=404 :status=500 accept-charset
  accept-encoding=gzip,+deflate accept-language accept-ranges accept access-control-allow-origin age allow
  authorization cache-control content-disposition content-encoding content-language content-length content-location
  content-range content-type cookie date etag expect expires from host if-match if-modified-since if-none-match
  if-range if-unmodified-since last-modified link location max-forwards proxy-authenticate proxy-authorization range
  referer refresh retry-after server set-cookie strict-transport-security transfer-encoding user-agent vary via
  www-authenticate`
  .split(/\s+/)
  .map(
    (entry): Field => ({ name: entry.split("=")[0] as string, value: entry.split("=")[1]?.replace("+", " ") ?? "" }),
  );

interface Field {
  name: string;
  value: string;
}

function malformed(what: string): SessionError {
  return new SessionError(ErrorCode.compression, `a header block has ${what}`);
}

/** Decodes the header blocks of one connection, which must all pass through it in order. */
export class HpackDecoder {
  /** The dynamic table, with the newest entry first. */
  private readonly table: Field[] = [];
  private tableBytes = 0;
  private maxTableBytes = TABLE_BYTES;
  private position = 0;

  /**
   * Returns undefined if the fields would take over `maxBytes` as lines of HTTP/1.1. The block is read to its end all
   * the same, so that the table stays in step. Throws a `SessionError` if it is malformed.
   */
  decode(block: Buffer, maxBytes: number): HeaderList | undefined {
    const fields: HeaderList = [];
    let bytes = 0;
    for (this.position = 0; this.position < block.length; ) {
      const first = block[this.position] as number;
      if ((first & 0xe0) === 0x20) {
        this.maxTableBytes = this.readInteger(block, 5);
        if (bytes > 0 || this.maxTableBytes > TABLE_BYTES) throw malformed("a wrong change of the table's size");
        this.evict();
        continue;
      }
      const { name, value } = first & 0x80 ? this.entry(this.readInteger(block, 7)) : this.readLiteral(block, first);
      // Cookies come a field each, but HTTP/1.1 has them all on one line.
      bytes += value.length + (name === "cookie" ? "; ".length : name.length + ": \r\n".length);
      if (bytes <= maxBytes) fields.push(name, value);
    }
    return bytes <= maxBytes ? fields : undefined;
  }

  private readLiteral(block: Buffer, first: number): Field {
    const isIndexed = (first & 0x40) !== 0;
    const index = this.readInteger(block, isIndexed ? 6 : 4);
    const field = {
      name: index === 0 ? this.readString(block) : this.entry(index).name,
      value: this.readString(block),
    };
    if (isIndexed) {
      this.table.unshift(field);
      this.tableBytes += sizeOf(field);
      this.evict();
    }
    return field;
  }

  private entry(index: number): Field {
    const field = index > STATIC_TABLE.length ? this.table[index - STATIC_TABLE.length - 1] : STATIC_TABLE[index - 1];
    if (!field) throw malformed("an index that is not in the table");
    return field;
  }

  private evict(): void {
    while (this.tableBytes > this.maxTableBytes) this.tableBytes -= sizeOf(this.table.pop() as Field);
  }

  private readInteger(block: Buffer, prefixBits: number): number {
    const mask = (1 << prefixBits) - 1;
    let value = this.readByte(block) & mask;
    if (value < mask) return value;
    for (let shift = 0; shift <= 21; shift += 7) {
      const byte = this.readByte(block);
      value += (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw malformed("a number that is too large");
  }

  private readByte(block: Buffer): number {
    if (this.position >= block.length) throw malformed("a field that is cut short");
    return block[this.position++] as number;
  }

  private readString(block: Buffer): string {
    const isHuffman = (block[this.position] as number) >= 0x80;
    const length = this.readInteger(block, 7);
    const start = this.position;
    this.position += length;
    if (this.position > block.length) throw malformed("a field that is cut short");
    return isHuffman ? decodeHuffman(block, start, this.position) : block.toString("latin1", start, this.position);
  }
}

function sizeOf({ name, value }: Field): number {
  return name.length + value.length + ENTRY_OVERHEAD_BYTES;
}

function encodeInteger(value: number, prefixBits: number): string {
  const mask = (1 << prefixBits) - 1;
  if (value < mask) return String.fromCharCode(value);
  let text = String.fromCharCode(mask);
  let rest = value - mask;
  for (; rest >= 0x80; rest >>>= 7) text += String.fromCharCode((rest & 0x7f) | 0x80);
  return text + String.fromCharCode(rest);
}

function encodeName(given: string): string {
  const name = given.toLowerCase();
  const index = STATIC_TABLE.findIndex((field) => field.name === name) + 1;
  return index > 0 ? encodeInteger(index, 4) : `\0${encodeInteger(name.length, 7)}${name}`;
}

function encodeValue(value: string): string {
  return encodeInteger(value.length, 7) + value;
}

/**
 * Fields as text in which each character stands for one byte. The dynamic table is never used, so the size of one
 * client's fields on a shared connection tells nothing of another's (RFC 7541 section 7.1).
 */
export const encodeFields: (headers: HeaderList) => string = fieldEncoder(encodeName, (value) =>
  encodeValue(withoutPadding(value)),
);

const OWN_NAMES = [":status", ":method", ":scheme", ":authority", ":path", "content-length", "date", "te"] as const;
const ENCODED_OWN_NAMES = new Map(OWN_NAMES.map((name) => [name, encodeName(name)]));

/** As `encodeFields`, for one field whose value the node has made or checked. */
export function encodeField(name: (typeof OWN_NAMES)[number], value: string): string {
  return ENCODED_OWN_NAMES.get(name) + encodeValue(value);
}

/** HTTP/1.1 ignores white space around a value, but HTTP/2 forbids it (RFC 9113 section 8.2.1). */
function withoutPadding(value: string): string {
  if (value === "" || (value.charCodeAt(0) > 32 && value.charCodeAt(value.length - 1) > 32)) return value;
  let [from, to] = [0, value.length];
  while (from < to && value.charCodeAt(from) <= 32) from++;
  while (to > from && value.charCodeAt(to - 1) <= 32) to--;
  return value.slice(from, to);
}

/** Tells the peer that the dynamic table is empty, which it must hear after it has changed that table's size. */
export const EMPTY_TABLE = "\x20";
