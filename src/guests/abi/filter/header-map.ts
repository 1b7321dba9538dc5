import { EdgeError } from "../../../base/http/edge-error.ts";
import { getHeader, type HeaderList, omitHeaders } from "../../../base/http/headers.ts";
import type { GuestMemory } from "../../sandbox/memory.ts";

export const MAX_HEAD_BYTES = 128 * 1024;
/** Counted for each line, as HPACK does, so that empty ones are bounded too. */
const LINE_OVERHEAD_BYTES = 32;
/** Two lines of these say more than one; of any other, two may contradict each other. */
const CUMULATIVE = ["set-cookie", "vary", "link"];

function canonical(name: string): string {
  const lower = name.toLowerCase();
  return lower === "host" ? ":authority" : lower;
}

/** A head that a guest edits. Lines keep their order and repeats, and `host` is another name for `:authority`. */
export class HeaderMap {
  constructor(public lines: HeaderList = []) {}

  /** As HTTP/1.1 has them: with `host`, and no pseudo-header. */
  get plain(): HeaderList {
    const host = this.get("host");
    return [...(host === undefined ? [] : ["host", host]), ...omitHeaders(this.lines, (name) => name[0] === ":")];
  }

  get(name: string): string | undefined {
    return getHeader(this.lines, canonical(name));
  }

  values(name: string): string[] {
    const wanted = canonical(name);
    return this.lines.filter((_, index) => index % 2 === 1 && this.lines[index - 1] === wanted);
  }

  add(name: string, value: string): void {
    const key = canonical(name);
    if (key[0] === ":") this.set(key, value);
    else this.update([...this.lines, key, value]);
  }

  /** The new value stands where the first old one did. */
  set(name: string, value: string): void {
    const key = canonical(name);
    const first = this.lines.findIndex((text, index) => index % 2 === 0 && text === key);
    const others = omitHeaders(this.lines, (candidate) => candidate === key);
    this.update(others.toSpliced(first < 0 ? others.length : first, 0, key, value));
  }

  remove(name: string): void {
    const key = canonical(name);
    this.lines = omitHeaders(this.lines, (candidate) => candidate === key);
  }

  /** A pseudo-header that `lines` lacks is kept. */
  replaceAll(lines: HeaderList): void {
    const given = lines.map((text, index) => (index % 2 === 0 ? canonical(text) : text));
    this.update([
      ...omitHeaders(this.lines, (name) => name[0] !== ":" || getHeader(given, name) !== undefined),
      ...given,
    ]);
  }

  /** Takes in a response's head. What the guest wrote before it came survives, except a status. */
  receive(head: HeaderList): void {
    const early = omitHeaders(this.lines, (name) => name[0] === ":");
    const isReplaced = (name: string): boolean => !CUMULATIVE.includes(name) && getHeader(early, name) !== undefined;
    this.lines = early.length === 0 ? head : [...omitHeaders(head, isReplaced), ...early];
  }

  private update(lines: HeaderList): void {
    if (lines.reduce((total, text) => total + text.length + LINE_OVERHEAD_BYTES / 2, 0) > MAX_HEAD_BYTES) {
      throw headTooLarge();
    }
    this.lines = lines;
  }
}

export function headTooLarge(): EdgeError {
  return new EdgeError("guest-response", `the guest made a head of over ${MAX_HEAD_BYTES} bytes`);
}

/** A name or a header's value from a guest, with one character for each byte. */
export function headText({ memory }: { memory: GuestMemory }, pointer: number, length: number): string {
  if (length >>> 0 > MAX_HEAD_BYTES) throw headTooLarge();
  return memory.text(pointer, length, "latin1");
}
