/** Undoes `Content-Encoding`, off the calling thread. */
import { pipeline, Readable, type Transform } from "node:stream";
import zlib from "node:zlib";
import { concat } from "../bytes.ts";
import { EdgeError } from "./edge-error.ts";
import { listMembers } from "./headers.ts";

const MAX_CODINGS = 2;

const DECODERS = new Map<string, () => Transform>([
  ["gzip", () => zlib.createUnzip()],
  ["x-gzip", () => zlib.createUnzip()],
  ["deflate", () => zlib.createUnzip()],
  ["br", () => zlib.createBrotliDecompress()],
  ["zstd", () => zlib.createZstdDecompress()],
]);

/** In the order in which they apply. Undefined if a coding is unknown. */
function decodersFor(header: string | undefined): (() => Transform)[] | undefined {
  const codings = listMembers(header?.toLowerCase()).filter((coding) => coding !== "identity");
  const decoders = codings.map((coding) => DECODERS.get(coding));
  return decoders.length <= MAX_CODINGS && decoders.every((create) => create !== undefined)
    ? decoders.reverse()
    : undefined;
}

export function isDecodable(header: string | undefined): boolean {
  return decodersFor(header) !== undefined;
}

export function decodedStream(source: Readable, header: string | undefined): Readable {
  const decoders = decodersFor(header);
  if (!decoders) throw new EdgeError("origin-unreachable", "the response has an unknown content coding");
  return decoders.reduce<Readable>((stream, create) => pipeline(stream, create(), () => undefined), source);
}

export async function decodeWhole(
  bytes: Uint8Array,
  header: string | undefined,
  maxBytes: number,
): Promise<Uint8Array | "too-large" | "undecodable"> {
  if (bytes.length === 0 || decodersFor(header)?.length === 0) return bytes;
  const chunks: Uint8Array[] = [];
  let total = 0;
  try {
    for await (const chunk of decodedStream(Readable.from([bytes], { objectMode: false }), header)) {
      total += chunk.length;
      if (total > maxBytes) return "too-large";
      chunks.push(chunk);
    }
  } catch {
    return "undecodable";
  }
  return concat(chunks);
}
