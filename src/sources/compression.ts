/** Undoes a layer's compression, which is told by its first bytes, since media types are often wrong about it. */
import { Buffer } from "node:buffer";
import { promisify } from "node:util";
import zlib from "node:zlib";
import { concat } from "../bytes.ts";

const MAX_ZSTD_FRAMES = 16_384;
const ZSTD_MAGIC = 0xfd2fb528;
const RUN_LENGTH_BLOCK = 1;

/** Any of sixteen numbers marks a frame that holds only metadata. */
const isSkippable = (magic: number): boolean => magic >>> 4 === 0x184d2a5;

/** Throws if the result would be over `maxBytes`. */
export async function decompress(blob: Uint8Array, maxBytes: number): Promise<Uint8Array> {
  const bytes = Buffer.from(blob.buffer, blob.byteOffset, blob.length);
  if (bytes.length < 4) return blob;
  if (bytes.readUInt16BE(0) === 0x1f8b)
    return promisify(zlib.gunzip)(bytes, { maxOutputLength: Math.max(maxBytes, 1) });
  const magic = bytes.readUInt32LE(0);
  if (magic !== ZSTD_MAGIC && !isSkippable(magic)) return blob;
  const parts: Uint8Array[] = [];
  let room = maxBytes;
  for (const frame of zstdFrames(bytes)) {
    const part = await promisify(zlib.zstdDecompress)(frame, { maxOutputLength: Math.max(room, 1) });
    room -= part.length;
    if (room < 0) throw new Error("it is larger");
    parts.push(part);
  }
  return parts.length === 1 ? (parts[0] as Uint8Array) : concat(parts);
}

/** Deno's zlib stops after the first frame, and does not notice when one is cut short. */
function* zstdFrames(bytes: Buffer): Generator<Buffer> {
  let offset = 0;
  const skip = (length: number): void => {
    offset += length;
    if (offset > bytes.length) throw new Error("it is cut short");
  };
  const take = (length: number): number => {
    skip(length);
    return bytes.readUIntLE(offset - length, length);
  };
  for (let count = 0; offset < bytes.length; count++) {
    if (count === MAX_ZSTD_FRAMES) throw new Error(`it has over ${MAX_ZSTD_FRAMES} frames; push it with gzip`);
    const [start, magic] = [offset, take(4)];
    if (isSkippable(magic)) {
      skip(take(4));
      continue;
    }
    if (magic !== ZSTD_MAGIC) throw new Error("it is not zstd throughout");
    const flags = take(1);
    const [sizeFlag, isOneSegment, hasChecksum] = [flags >> 6, (flags >> 5) & 1, (flags >> 2) & 1];
    const [windowBytes, dictionaryBytes] = [1 - isOneSegment, (1 << (flags & 3)) >> 1];
    skip(windowBytes + dictionaryBytes + (sizeFlag ? 1 << sizeFlag : isOneSegment));
    for (let isLast = 0; !isLast; ) {
      const block = take(3);
      isLast = block & 1;
      skip(((block >> 1) & 3) === RUN_LENGTH_BLOCK ? 1 : block >> 3);
    }
    skip(4 * hasChecksum);
    yield bytes.subarray(start, offset);
  }
}
