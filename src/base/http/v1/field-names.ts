import type { Buffer } from "node:buffer";
import { isToken } from "../headers.ts";

const COLON = 58;
const MAX_REMEMBERED_LENGTH = 48;
const IS_TOKEN_BYTE = Uint8Array.from({ length: 256 }, (_, byte) => Number(isToken(String.fromCharCode(byte))));

/** Names that have been read before, by their hash. Most names recur, and reusing one spares making its string. */
const remembered: string[] = Array<string>(1024).fill("");

/** The name of the header line at `start`, or undefined if the line does not begin with a token and a colon. */
export function readFieldName(bytes: Buffer, start: number): string | undefined {
  let end = start;
  let hash = 0;
  for (let byte = bytes[end] as number; IS_TOKEN_BYTE[byte] === 1; byte = bytes[++end] as number) {
    hash = (Math.imul(hash, 33) + byte) | 0;
  }
  if (end === start || bytes[end] !== COLON) return undefined;
  const slot = (hash ^ (hash >>> 10)) & (remembered.length - 1);
  const known = remembered[slot] as string;
  let isKnown = known.length === end - start;
  for (let i = 0; isKnown && i < known.length; i++) isKnown = known.charCodeAt(i) === bytes[start + i];
  if (isKnown) return known;
  const name = bytes.toString("latin1", start, end);
  if (name.length <= MAX_REMEMBERED_LENGTH) remembered[slot] = name;
  return name;
}
