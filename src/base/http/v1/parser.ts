/** What requests and responses have in common in HTTP/1.1: header lines and the framing of bodies (RFC 9112). */

import { Buffer } from "node:buffer";
import { markDisposable } from "../../platform/sockets/read-buffers.ts";
import { type HeaderList, HeaderNames, hasHeader, isNamed, listMembers } from "../headers.ts";
import { readFieldName } from "./field-names.ts";

const [TAB, LF, CR, SPACE, ZERO, DELETE] = [9, 10, 13, 32, 48, 127] as const;
const NOTHING = Buffer.alloc(0);
const FRAMING_NAMES = new HeaderNames(["content-length", "transfer-encoding"]);
const MAX_CHUNK_LINE_BYTES = 4096;

/** Extensions are ignored, but a quoted one must end on its line, or another parser might read on into the data. */
const CHUNK_LINE =
  /^([0-9A-Fa-f]+)[ \t]*(?:;(?:[\t !#-~\x80-\xff]|"(?:[\t !#-[\]-~\x80-\xff]|\\[\t -~\x80-\xff])*")*)?\r$/;

/** The bytes are not a message that can be passed on. The text never quotes them, since they may hold a secret. */
export class MalformedMessage extends Error {}
export class HeadTooLarge extends MalformedMessage {}

/** A length, chunks, or all that comes until the connection closes. */
export type Framing = number | "chunked" | "close";

export interface Head {
  /** A later minor version counts as 1.1 (RFC 9110 section 2.5). */
  version: "1.0" | "1.1";
  headers: HeaderList;
  /** The sender will keep the connection open after this message. */
  keepAlive: boolean;
  /** The protocols in `Upgrade`, in lower case, if `Connection` names that header. */
  upgrade: string | undefined;
  framing: Framing;
}

type BodyState = "length" | "close" | "chunk-line" | "chunk" | "chunk-end" | "trailers" | "done";

/** Takes bytes in, and gives out heads and pieces of bodies when asked. It does no I/O. */
export abstract class MessageParser<H extends Head> {
  /** Those of the last body, once it is complete. */
  trailers: HeaderList | undefined;
  private buffer: Buffer = NOTHING;
  /** What `buffer` is the start of, if it has room for more behind it. */
  private storage: Buffer | undefined;
  private offset = 0;
  /** How far past `offset` an unfinished head has been checked, and where its last line starts. */
  private scanned = 0;
  private lineStart = 0;
  private hasControlBytes = false;
  private state: BodyState = "done";
  private remaining = 0;

  /**
   * A `tolerant` parser mends what it can of a sloppy head. That is safe for a response, which no other parser has read
   * before this one. A request may have passed a proxy that has mended it in another way.
   */
  constructor(
    public maxHeadBytes: number,
    private readonly tolerant: boolean,
  ) {}

  /** Returns a head with only what the first line of `text` says. */
  protected abstract parseStartLine(text: string): H;
  /** `declared` is undefined if the head has neither a length nor a coding. */
  protected abstract framingOf(head: H, declared: Framing | undefined): Framing;

  /** Bytes that have been pushed and not yet read. */
  get buffered(): number {
    return this.buffer.length - this.offset;
  }

  get bodyComplete(): boolean {
    return this.state === "done";
  }

  /** The parser keeps `bytes` and hands out views of them, so they must not change afterwards. */
  push(bytes: Buffer): void {
    const { buffer, offset, buffered } = this;
    if (buffered === 0) {
      this.buffer = bytes;
      this.storage = undefined;
      this.offset = 0;
    } else if (this.storage && this.storage.length >= buffer.length + bytes.length) {
      this.storage.set(bytes, buffer.length);
      this.buffer = this.storage.subarray(0, buffer.length + bytes.length);
    } else {
      // The spare room keeps a head that comes byte by byte from being copied for each.
      this.storage = Buffer.allocUnsafe(2 * buffered + bytes.length);
      this.storage.set(buffer.subarray(offset));
      this.storage.set(bytes, buffered);
      this.buffer = this.storage.subarray(0, buffered + bytes.length);
      this.offset = 0;
    }
  }

  startsWith(text: string): boolean {
    return this.buffered >= text.length && this.text(text.length) === text;
  }

  /** What has not been read, which stays to be read. */
  peek(): Buffer {
    return this.buffer.subarray(this.offset);
  }

  /** Gives up what has not been read, for a connection that goes on in another protocol. */
  takeRest(): Buffer {
    return this.take(this.buffered);
  }

  /** Undefined until a whole head has come. Its body must be read before the next head. Throws `MalformedMessage`. */
  readHead(): H | undefined {
    // RFC 9112 section 2.2.
    while (this.scanned === 0 && this.buffered > 0 && isLineBreak(this.buffer[this.offset] as number)) this.skip(1);
    const hadStartLine = this.lineStart > 0;
    const length = this.scanLines(this.tolerant);
    if (length === 0) {
      // Another protocol may never send an empty line, so it is refused by its first.
      if (!hadStartLine && this.lineStart > 0) this.parseStartLine(this.headText(this.lineStart));
      return undefined;
    }
    const text = this.headText(length);
    this.hasControlBytes = false;
    const head = this.parseStartLine(text);
    this.readFields(text, text.indexOf("\n") + 1, head.headers, this.tolerant);
    head.framing = this.framingOf(head, readControlFields(head, this.tolerant));
    this.trailers = undefined;
    this.remaining = typeof head.framing === "number" ? head.framing : 0;
    if (typeof head.framing === "number") this.state = head.framing > 0 ? "length" : "done";
    else this.state = head.framing === "chunked" ? "chunk-line" : "close";
    return head;
  }

  /** The next piece of the body, or undefined if it is complete or more has to come. Throws `MalformedMessage`. */
  readBody(): Buffer | undefined {
    while (this.state !== "done" && this.buffered > 0) {
      if (this.state === "close") return this.take(this.buffered);
      if (this.state === "length" || this.state === "chunk") {
        const piece = this.take(Math.min(this.remaining, this.buffered));
        this.remaining -= piece.length;
        if (this.state === "length" && this.buffered === 0) markDisposable(piece);
        if (this.remaining === 0) this.state = this.state === "chunk" ? "chunk-end" : "done";
        return piece;
      }
      if (!this.readChunkFraming()) break;
    }
    return undefined;
  }

  /** The sender has closed the connection in good order, which ends a body that has no other framing. */
  close(): void {
    if (this.state === "close") this.state = "done";
  }

  /** Reads what stands between the data of chunks. Returns false if more has to come. */
  private readChunkFraming(): boolean {
    if (this.state === "trailers") {
      const length = this.scanLines(false);
      if (length === 0) return false;
      this.trailers = [];
      this.readFields(this.text(length), 0, this.trailers, false);
      if (hasHeader(this.trailers, (name) => FRAMING_NAMES.has(name)))
        throw new MalformedMessage("a trailer declares the length of the body");
      this.state = "done";
    } else if (this.state === "chunk-end") {
      if (this.buffered < 2) return false;
      if (!this.startsWith("\r\n")) throw new MalformedMessage("a chunk is longer than its size says");
      this.skip(2);
      this.state = "chunk-line";
    } else {
      const end = this.buffer.indexOf(LF, this.offset);
      const length = end < 0 ? this.buffered : end - this.offset;
      if (length > MAX_CHUNK_LINE_BYTES) throw new MalformedMessage("the line before a chunk is too long");
      if (end < 0) return false;
      const [, digits = ""] = CHUNK_LINE.exec(this.text(length)) ?? [];
      this.remaining = Number.parseInt(digits, 16);
      if (!Number.isSafeInteger(this.remaining)) {
        throw new MalformedMessage("a chunk has a malformed size or extension");
      }
      this.skip(length + 1);
      this.state = this.remaining > 0 ? "chunk" : "trailers";
    }
    return true;
  }

  /** The length of the lines up to and including an empty one, or 0 if that has not come. */
  private scanLines(tolerant: boolean): number {
    const { buffer, offset } = this;
    const end = Math.min(buffer.length, offset + this.maxHeadBytes);
    let lineStart = offset + this.lineStart;
    let position = offset + this.scanned;
    for (; position < end; position++) {
      const byte = buffer[position] as number;
      if (byte >= SPACE ? byte !== DELETE : byte === TAB) continue;
      const isEmptyLine = position === lineStart;
      if (byte === CR && position + 1 === end) break;
      if (byte === CR && buffer[position + 1] === LF) position++;
      else if (byte !== LF) {
        if (!tolerant || byte === CR || byte === 0)
          throw new MalformedMessage("a line of the head has a control character");
        this.hasControlBytes = true;
        continue;
      } else if (!tolerant) throw new MalformedMessage("a line of the head ends in LF without CR");
      lineStart = position + 1;
      if (!isEmptyLine) continue;
      this.scanned = 0;
      this.lineStart = 0;
      return lineStart - offset;
    }
    if (this.buffered >= this.maxHeadBytes) throw new HeadTooLarge(`the head is over ${this.maxHeadBytes} bytes`);
    this.scanned = position - offset;
    this.lineStart = lineStart - offset;
    return 0;
  }

  /** Consumes `text`, which `scanLines` has measured, and adds its lines from `start` on to `fields`. */
  private readFields(text: string, start: number, fields: HeaderList, tolerant: boolean): void {
    const { buffer, offset } = this;
    for (let position = offset + start; !isLineBreak(buffer[position] as number); ) {
      const name = readFieldName(buffer, position);
      if (name === undefined) {
        const line = text.slice(position - offset, text.indexOf("\n", position - offset) + 1);
        // With white space, it may be folded or be a name in disguise (RFC 9112 section 5), so it is never just dropped.
        if (!tolerant || !/^[^\s:]+(:|\r?\n)/.test(line))
          throw new MalformedMessage("a header line has a malformed name, or is folded");
        position += line.length;
        continue;
      }
      let from = position + name.length + 1;
      let to = from;
      while (buffer[to] !== LF) to++;
      position = to + 1;
      while (from < to && (buffer[from] as number) <= SPACE) from++;
      for (; to > from && (buffer[to - 1] as number) <= SPACE; to--) {
        // Parsers disagree on whether this is still `chunked`.
        if (buffer[to - 1] === TAB && isNamed(name, "transfer-encoding"))
          throw new MalformedMessage("a tab follows the transfer coding");
      }
      fields.push(name, text.slice(from - offset, to - offset));
    }
    this.skip(text.length);
  }

  /** With a space in place of each control character that has been tolerated (RFC 9110 section 5.5). */
  private headText(length: number): string {
    const text = this.text(length);
    return this.hasControlBytes ? text.replace(/[^\t\r\n -~\x80-\xff]/g, " ") : text;
  }

  private text(length: number): string {
    return this.buffer.toString("latin1", this.offset, this.offset + length);
  }

  private take(length: number): Buffer {
    const { buffer, offset } = this;
    this.skip(length);
    return length === buffer.length ? buffer : buffer.subarray(offset, offset + length);
  }

  private skip(length: number): void {
    this.offset += length;
    if (this.offset < this.buffer.length) return;
    // An idle connection keeps no buffer.
    this.buffer = NOTHING;
    this.storage = undefined;
    this.offset = 0;
  }
}

function isLineBreak(code: number): boolean {
  return code === CR || code === LF;
}

/** Fills in what the head says of its connection, and returns the framing that it declares (RFC 9112 section 6). */
function readControlFields(head: Head, tolerant: boolean): Framing | undefined {
  const { headers } = head;
  let framing: Framing | undefined;
  let upgrade: string | undefined;
  let closes = false;
  let persists = false;
  let upgrades = false;
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string;
    const value = headers[i + 1] as string;
    const isLength = isNamed(name, "content-length");
    if (isLength || isNamed(name, "transfer-encoding")) {
      if (tolerant && !isLength && framing !== "chunked" && isNamed(value, "identity")) continue;
      const declared = isLength ? parseLength(value) : parseCoding(value, head);
      if (framing !== undefined && !(tolerant && isLength && declared === framing)) {
        throw new MalformedMessage("the head declares the length of the body twice");
      }
      framing = declared;
    } else if (isNamed(name, "connection")) {
      if (value === "keep-alive") persists = true;
      else
        for (const option of listMembers(value.toLowerCase())) {
          closes ||= option === "close";
          persists ||= option === "keep-alive";
          upgrades ||= option === "upgrade";
        }
    } else if (isNamed(name, "upgrade")) upgrade = upgrade === undefined ? value : `${upgrade}, ${value}`;
  }
  head.keepAlive = !closes && (persists || head.version === "1.1");
  head.upgrade = upgrades ? upgrade?.toLowerCase() : undefined;
  return framing;
}

function parseLength(value: string): number {
  let length = value === "" ? Number.NaN : 0;
  for (let i = 0; i < value.length; i++) {
    const digit = value.charCodeAt(i) - ZERO;
    length = digit >= 0 && digit <= 9 ? 10 * length + digit : Number.NaN;
  }
  if (Number.isSafeInteger(length)) return length;
  throw new MalformedMessage("Content-Length is not a number below 2^53");
}

function parseCoding(value: string, { version }: Head): Framing {
  if (version === "1.1" && isNamed(value, "chunked")) return "chunked";
  throw new MalformedMessage("the body has a transfer coding other than HTTP/1.1's chunked");
}
