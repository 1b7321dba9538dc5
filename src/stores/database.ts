import { open, type RootDatabase } from "lmdb";

export type Database = RootDatabase<Uint8Array, string>;

/** Address space only: the file grows as it is filled, and LMDB maps more when this runs out. */
const MAP_BYTES = 64 * 1024 ** 3;
/** One for each Worker that reads a store. */
const MAX_READERS = 4096;

/** Only the store Worker opens the database for writing, so no other thread ever holds the write lock. */
export function openDatabase(directory: string, access: "read" | "write"): Database {
  return open<Uint8Array, string>({
    path: directory,
    noSubdir: false,
    readOnly: access === "read",
    encoding: "binary",
    mapSize: MAP_BYTES,
    maxReaders: MAX_READERS,
    // A commit returns only once it is on the disk.
    overlappingSync: false,
  });
}

export function readNumber(database: Database, key: string): number {
  const stored = database.get(key);
  return stored ? new DataView(stored.buffer, stored.byteOffset).getFloat64(0) : 0;
}

export function writeNumber(database: Database, key: string, value: number): void {
  const bytes = new Uint8Array(8);
  new DataView(bytes.buffer).setFloat64(0, value);
  database.putSync(key, bytes);
}
