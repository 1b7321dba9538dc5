/** Undoes a layer's compression, which is told by its first bytes, since media types are often wrong about it. */

import { Buffer } from "node:buffer";
import { promisify } from "node:util";
import zlib from "node:zlib";
import { concat } from "../../base/bytes.ts";
import { isZstdMagic, zstdFrames } from "../../base/http/zstd.ts";

const MAX_ZSTD_FRAMES = 16_384;

/** Throws if the result would be over `maxBytes`. */
export async function decompress(blob: Uint8Array, maxBytes: number): Promise<Uint8Array> {
  const bytes = Buffer.from(blob.buffer, blob.byteOffset, blob.length);
  if (bytes.length < 4) return blob;
  if (bytes.readUInt16BE(0) === 0x1f8b)
    return promisify(zlib.gunzip)(bytes, { maxOutputLength: Math.max(maxBytes, 1) });
  if (!isZstdMagic(bytes.readUInt32LE(0))) return blob;
  const parts: Uint8Array[] = [];
  let room = maxBytes;
  for (const frame of zstdFrames(bytes, MAX_ZSTD_FRAMES)) {
    const part = await promisify(zlib.zstdDecompress)(frame, { maxOutputLength: Math.max(room, 1) });
    room -= part.length;
    if (room < 0) throw new Error("it is larger");
    parts.push(part);
  }
  return parts.length === 1 ? (parts[0] as Uint8Array) : concat(parts);
}
