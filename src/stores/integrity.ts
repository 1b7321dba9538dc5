import { Buffer } from "node:buffer";
import { open } from "node:fs/promises";
import { join } from "node:path";
import { OperatorError } from "../base/errors.ts";

/** Offsets in each of the two meta pages at the start of an LMDB file. */
const Meta = {
  magic: 0x18,
  pageSize: 0x30,
  freeRoot: 0x58,
  mainRoot: 0x88,
  lastPage: 0x90,
  transaction: 0x98,
} as const;
const META_BYTES = 0xa0;
const MAGIC = 0xbeefc0de;
const NO_PAGE = -1n;
const REMEDY = "restore the directory from a backup, or move the file away to start with empty stores";

/**
 * LMDB maps its file, so reading past the end of one that was cut short kills the process with no word of why.
 * Throws when that is certain. Returns a warning when it is only possible: LMDB never writes the last pages if it
 * has freed them again.
 */
export async function checkDatabaseFile(directory: string): Promise<string | undefined> {
  const path = join(directory, "data.mdb");
  await using file = await open(path, "r").catch(() => undefined);
  if (!file) return undefined;
  const { size } = await file.stat();
  if (size === 0) return `${path} is empty, so the stores start empty`;
  const read = async (position: number): Promise<Buffer> =>
    (await file.read(Buffer.alloc(META_BYTES), { position })).buffer;
  const first = await read(0);
  const pageSize = first.readUInt32LE(Meta.pageSize);
  if (first.readUInt32LE(Meta.magic) !== MAGIC || pageSize === 0) {
    throw new OperatorError(`${path} is not an LMDB file; ${REMEDY}`);
  }
  const second = await read(pageSize);
  const meta = second.readBigInt64LE(Meta.transaction) > first.readBigInt64LE(Meta.transaction) ? second : first;
  const pages = BigInt(Math.floor(size / pageSize));
  const roots = [Meta.freeRoot, Meta.mainRoot].map((offset) => meta.readBigInt64LE(offset));
  if (pages < 2n || roots.some((root) => root !== NO_PAGE && root >= pages)) {
    throw new OperatorError(`${path} has been cut short, perhaps by an interrupted copy; ${REMEDY}`);
  }
  if (meta.readBigInt64LE(Meta.lastPage) < pages) return undefined;
  return `${path} is shorter than its header says; should the node die of a bus error, ${REMEDY}`;
}
