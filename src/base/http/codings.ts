/** Undoes `Content-Encoding`, off the calling thread. */

import { pipeline, Readable, type Transform } from "node:stream";
import zlib from "node:zlib";
import { concat } from "../bytes.ts";
import { EdgeError } from "./edge-error.ts";
import { listMembers } from "./headers.ts";
import { zstdFrames } from "./zstd.ts";

const MAX_CODINGS = 2;
const MAX_ZSTD_FRAMES = 1024;

const DECODERS = {
  gzip: (): Transform => zlib.createUnzip(),
  "x-gzip": (): Transform => zlib.createUnzip(),
  deflate: (): Transform => zlib.createUnzip(),
  br: (): Transform => zlib.createBrotliDecompress(),
  zstd: (): Transform => zlib.createZstdDecompress(),
};

type Coding = keyof typeof DECODERS;

/** In the order in which they are undone. Undefined if one is unknown. */
function codingsOf(header: string | undefined): Coding[] | undefined {
  const codings = listMembers(header?.toLowerCase()).filter((coding) => coding !== "identity");
  const isKnown = (coding: string): coding is Coding => Object.hasOwn(DECODERS, coding);
  return codings.length <= MAX_CODINGS && codings.every(isKnown) ? codings.reverse() : undefined;
}

export function isDecodable(header: string | undefined): boolean {
  return codingsOf(header) !== undefined;
}

export function decodedStream(source: Readable, header: string | undefined): Readable {
  const codings = codingsOf(header);
  if (!codings) throw new EdgeError("origin-unreachable", "the response has an unknown content coding");
  return codings.reduce<Readable>((stream, coding) => pipeline(stream, DECODERS[coding](), () => undefined), source);
}

export async function decodeWhole(
  bytes: Uint8Array,
  header: string | undefined,
  maxBytes: number,
): Promise<Uint8Array | "too-large" | "undecodable"> {
  if (bytes.length === 0) return bytes;
  const codings = codingsOf(header);
  if (!codings) return "undecodable";
  let decoded = bytes;
  for (const coding of codings) {
    const result = await undo(coding, decoded, maxBytes).catch(() => "undecodable" as const);
    if (typeof result === "string") return result;
    decoded = result;
  }
  return decoded;
}

async function undo(coding: Coding, bytes: Uint8Array, maxBytes: number): Promise<Uint8Array | "too-large"> {
  const chunks: Uint8Array[] = [];
  let total = 0;
  for (const piece of coding === "zstd" ? zstdFrames(bytes, MAX_ZSTD_FRAMES) : [bytes]) {
    for await (const chunk of decodedStream(Readable.from([piece], { objectMode: false }), coding)) {
      total += chunk.length;
      if (total > maxBytes) return "too-large";
      chunks.push(chunk);
    }
  }
  return concat(chunks);
}
