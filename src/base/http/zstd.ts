/** Cuts zstd into frames, since Deno's zlib stops after the first and does not notice one that is cut short. */
import { Buffer } from "node:buffer";

const ZSTD_MAGIC = 0xfd2fb528;
const RUN_LENGTH_BLOCK = 1;

/** Any of sixteen numbers marks a frame that holds only metadata. */
const isSkippable = (magic: number): boolean => magic >>> 4 === 0x184d2a5;

export function isZstdMagic(magic: number): boolean {
  return magic === ZSTD_MAGIC || isSkippable(magic);
}

/** Throws unless `blob` is whole frames throughout. */
export function* zstdFrames(blob: Uint8Array, maxFrames: number): Generator<Buffer> {
  const bytes = Buffer.from(blob.buffer, blob.byteOffset, blob.length);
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
    if (count === maxFrames) throw new Error(`it has over ${maxFrames} frames; use gzip`);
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
