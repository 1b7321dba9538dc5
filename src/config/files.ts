import { Buffer } from "node:buffer";
import { open } from "node:fs/promises";
import { systemReason, UsageError } from "../base/errors.ts";

/** Reads a file that the operator named. A pipe or device is read no further than `maxBytes` either. */
export async function readBoundedFile(path: string, maxBytes: number): Promise<Buffer<ArrayBuffer>> {
  const chunks: Buffer[] = [];
  let total = 0;
  try {
    await using file = await open(path, "r");
    while (total <= maxBytes) {
      const { buffer, bytesRead } = await file.read(Buffer.allocUnsafe(256 * 1024));
      if (bytesRead === 0) return Buffer.concat(chunks);
      chunks.push(buffer.subarray(0, bytesRead));
      total += bytesRead;
    }
  } catch (error) {
    throw new UsageError(`cannot read ${path}: ${systemReason(error)}`);
  }
  throw new UsageError(`${path} is larger than the limit of ${maxBytes} bytes`);
}

/** Decodes UTF-8 or UTF-16, with or without a byte-order mark. Returns undefined for anything else. */
export function decodeText(bytes: Uint8Array): string | undefined {
  const [first, second] = bytes;
  let encoding: "utf-8" | "utf-16le" | "utf-16be" = "utf-8";
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) encoding = "utf-16le";
  else if ((first === 0xfe && second === 0xff) || first === 0) encoding = "utf-16be";
  try {
    const text = new TextDecoder(encoding, { fatal: true }).decode(bytes);
    return text.includes("\0") ? undefined : text;
  } catch {
    return undefined;
  }
}

export async function readTextFile(path: string, maxBytes: number): Promise<string> {
  const bytes = await readBoundedFile(path, maxBytes);
  const text = decodeText(bytes);
  if (text !== undefined) return text;
  const line =
    bytes
      .toString()
      .split("\n")
      .findIndex((content) => /[\0\ufffd]/.test(content)) + 1;
  throw new UsageError(`${path}:${line}: the file is not UTF-8 or UTF-16 text; save it as UTF-8`);
}
