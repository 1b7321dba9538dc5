/**
 * The named stores of a site, kept as plasma of a site that no guest can name. Each member and item is a record of its
 * own, so that additions on several nodes merge. docs/architecture.md lists the records.
 */
import { Buffer } from "node:buffer";
import { hash } from "node:crypto";

export const KINDS = ["value", "sorted set", "filter"] as const;
export type Kind = (typeof KINDS)[number];

/** As much of a key as its record's name keeps, so that a scan by prefix reads only its own range. */
const SORTED_CHARACTERS = 150;
const MAX_SITE_CHARACTERS = 249;

export function namedSite(site: string): string {
  return `~kv:${site.length > MAX_SITE_CHARACTERS ? `~${digest(site)}` : site}`;
}

function digest(text: string | Uint8Array): string {
  return hash("sha256", text, "base64url").slice(0, 22);
}

/** Sorts as the number does. */
export function sortable(score: number): string {
  const bits = Buffer.alloc(8);
  bits.writeDoubleBE(score + 0);
  return BigInt.asUintN(64, bits.readBigUInt64BE() ^ (score < 0 ? -1n : 1n << 63n))
    .toString(16)
    .padStart(16, "0");
}

/** The names of one store's records. */
export class Layout {
  constructor(private readonly store: string) {}

  /** What the names of the heads of all keys that start with `prefix` start with. */
  heads(prefix: string): string {
    const escaped = Buffer.from(prefix)
      .toString("latin1")
      .replace(/[^A-Za-z0-9]/g, (byte) => `_${byte.charCodeAt(0).toString(16).padStart(2, "0")}`);
    return `${this.store}:k:${escaped.slice(0, SORTED_CHARACTERS)}`;
  }

  head(key: string): string {
    return `${this.heads(key)}:${digest(key)}`;
  }

  /** What the names of all other records of a key start with. */
  parts(key: string): string {
    return `${this.store}:p:${digest(key)}:`;
  }

  score(key: string, member: string | Uint8Array): string {
    return `${this.parts(key)}z:${digest(member)}`;
  }

  ranks(key: string): string {
    return `${this.parts(key)}s:`;
  }

  rank(key: string, score: number, member: string): string {
    return `${this.ranks(key)}${sortable(score)}:${digest(member)}`;
  }

  item(key: string, item: string): string {
    return `${this.parts(key)}b:${digest(item)}`;
  }
}

export interface Head {
  kind: Kind;
  key: string;
  value: Uint8Array;
}

export function encodeHead({ kind, key, value }: Head): Uint8Array {
  const name = Buffer.from(key);
  return Buffer.concat([Uint8Array.of(KINDS.indexOf(kind), name.length >> 8, name.length), name, value]);
}

export function decodeHead(bytes: Buffer): Head {
  const end = 3 + bytes.readUInt16BE(1);
  return { kind: KINDS[bytes.readUInt8()] as Kind, key: bytes.toString("utf8", 3, end), value: bytes.subarray(end) };
}
