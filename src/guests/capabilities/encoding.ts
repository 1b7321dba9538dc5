/** Strict decoders, which return undefined for malformed input where Buffer's own would skip it. */
import { Buffer } from "node:buffer";

export function decodeBase64(text: string): Buffer | undefined {
  const wellFormed = text.length % 4 === 0 && /^[A-Za-z0-9+/]*={0,2}$/.test(text);
  return wellFormed ? Buffer.from(text, "base64") : undefined;
}

export function decodeHex(text: string): Buffer | undefined {
  return text.length % 2 === 0 && /^[0-9a-fA-F]*$/.test(text) ? Buffer.from(text, "hex") : undefined;
}

const ESCAPES = Array.from({ length: 256 }, (_, byte) => `%${byte.toString(16).toUpperCase().padStart(2, "0")}`);

/** Escapes every byte but the unreserved characters of RFC 3986. */
export function encodeUrl(bytes: Buffer): string {
  return bytes.toString("latin1").replace(/[^A-Za-z0-9\-._~]/g, (byte) => ESCAPES[byte.charCodeAt(0)] as string);
}

/** Reads `+` as a space. `text` has one character for each byte. */
export function decodeUrl(text: string): Buffer | undefined {
  if (/%(?![0-9a-fA-F]{2})/.test(text)) return undefined;
  const unescaped = text
    .replaceAll("+", " ")
    .replace(/%../g, (sequence) => String.fromCharCode(Number.parseInt(sequence.slice(1), 16)));
  return Buffer.from(unescaped, "latin1");
}
