import { concat } from "../../base/bytes.ts";
import type { BlobKind } from "../../stores/peers.ts";
import type { Link } from "./links.ts";
import { BLOB_CHUNK_BYTES } from "./protocol.ts";

/** Asks each neighbour in turn, a chunk at a time. The caller checks the content against its ID. */
export async function fetchBlob(
  links: readonly Link[],
  kind: BlobKind,
  id: string,
  maxBytes: number,
): Promise<Uint8Array | undefined> {
  for (const link of links) {
    const blob = link.suspected ? undefined : await fetchFrom(link, kind, id, maxBytes).catch(() => undefined);
    if (blob) return blob;
  }
  return undefined;
}

async function fetchFrom(
  { channel }: Link,
  kind: BlobKind,
  id: string,
  maxBytes: number,
): Promise<Uint8Array | undefined> {
  const chunks: Uint8Array[] = [];
  for (let offset = 0; ; offset += BLOB_CHUNK_BYTES) {
    const { chunk } = await channel.ask("blob", { kind, id, offset });
    if (!chunk || chunk.size > maxBytes) return undefined;
    chunks.push(chunk.bytes);
    if (offset + BLOB_CHUNK_BYTES >= chunk.size) return concat(chunks);
  }
}
