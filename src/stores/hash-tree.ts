/**
 * A summary of plasma by which two nodes find where they differ. A key's place is the first four hexadecimal digits
 * of its hash. Each tree node has one sum for each of its 16 children: the XOR of the fingerprints of all below it.
 */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import type { Database } from "./database.ts";

export const LEAF_DIGITS = 4;
export const FANOUT = 16;
export const SUM_BYTES = 8;

const INDEX = "h/";
const EMPTY_NODE = Buffer.alloc(FANOUT * SUM_BYTES);

/** An entry of the index, which orders plasma's records by their place in the tree. */
export interface Indexed {
  /** The leaf's digits, then the record's key. */
  position: string;
  recordKey: string;
  fingerprint: Uint8Array;
}

/** The sums of the children of the node at `prefix`, which has up to three digits. */
export function readNode(database: Database, prefix: string): Uint8Array {
  return database.get(`t/${prefix}`) ?? EMPTY_NODE;
}

export function childSum(node: Uint8Array, digit: number): Buffer {
  return Buffer.from(node.buffer, node.byteOffset + digit * SUM_BYTES, SUM_BYTES);
}

/** The records below `prefix`, in order, that come after the position `after`. */
export function* readIndex(database: Database, prefix: string, after = ""): Generator<Indexed> {
  const range = { start: INDEX + (after > prefix ? after : prefix), end: `${INDEX}${prefix}~` };
  if (range.start >= range.end) return;
  for (const { key, value } of database.getRange(range)) {
    const position = key.slice(INDEX.length);
    if (position !== after) yield { position, recordKey: position.slice(LEAF_DIGITS), fingerprint: value };
  }
}

/** The changes that one transaction makes to the tree and the index. */
export class TreeUpdate {
  private readonly nodes = new Map<string, Uint8Array>();

  constructor(private readonly database: Database) {}

  /** `stored` is the record's new encoding, or undefined when it is removed. */
  replace(recordKey: string, stored: Uint8Array | undefined): void {
    const leaf = hash("sha256", recordKey, "hex").slice(0, LEAF_DIGITS);
    const indexKey = INDEX + leaf + recordKey;
    const previous = this.database.get(indexKey);
    if (previous) this.toggle(leaf, previous);
    if (!stored) {
      this.database.removeSync(indexKey);
      return;
    }
    const content = Buffer.concat([Buffer.from(`${recordKey}/`), stored]);
    const fingerprint = hash("sha256", content, "buffer").subarray(0, SUM_BYTES);
    this.database.putSync(indexKey, fingerprint);
    this.toggle(leaf, fingerprint);
  }

  finish(): void {
    for (const [prefix, node] of this.nodes) this.database.putSync(`t/${prefix}`, node);
  }

  private toggle(leaf: string, fingerprint: Uint8Array): void {
    for (let depth = 0; depth < LEAF_DIGITS; depth++) {
      const prefix = leaf.slice(0, depth);
      const node = this.nodes.get(prefix) ?? new Uint8Array(readNode(this.database, prefix));
      this.nodes.set(prefix, node);
      const offset = Number.parseInt(leaf.charAt(depth), 16) * SUM_BYTES;
      for (let i = 0; i < SUM_BYTES; i++) node[offset + i] = (node[offset + i] as number) ^ (fingerprint[i] as number);
    }
  }
}
