import { type Database, readNumber } from "./database.ts";
import { entrySize, recordKey, type StoreName, under, usageKey } from "./keys.ts";
import type { Kind } from "./named/layout.ts";
import { NamedStore } from "./named/reader.ts";
import { decodePlasma } from "./plasma-codec.ts";
import { readValue, valueBytes } from "./plasma-record.ts";
import { decodeSpark, isExpired } from "./spark-record.ts";

/** Records looked at for one page, live or not, which keeps commits from waiting long. */
const MAX_SCAN = 5000;

export interface StoredValue {
  key: string;
  /** A number for a counter. */
  value: Uint8Array | bigint;
  /** In milliseconds since 1970; 0 is never. */
  expiresAt: number;
}

export interface KeyRange {
  store: StoreName;
  site: string;
  prefix: string;
  /** The key to go on from. */
  from: string;
  limit: number;
  /** Values are cut to this length. */
  valueBytes: number;
}

export interface NamedEntry {
  kind: Kind;
  value: Uint8Array;
  members: { member: string; score: number }[];
}

export interface Page {
  entries: (StoredValue & { bytes: number })[];
  next: string | undefined;
}

function liveValue(store: StoreName, key: string, stored: Uint8Array): StoredValue | undefined {
  if (store === "spark") {
    const record = decodeSpark(stored);
    return isExpired(record, Date.now()) ? undefined : { key, ...record };
  }
  const value = readValue(decodePlasma(stored));
  return value === null ? undefined : { key, value, expiresAt: 0 };
}

/** Reads for operators and for the catalog. */
export class StoreBrowser {
  constructor(protected readonly database: Database) {}

  get(store: StoreName, site: string, key: string): StoredValue | undefined {
    const stored = this.database.get(recordKey(store, site, key));
    return stored && liveValue(store, key, stored);
  }

  page({ store, site, prefix, from, limit, valueBytes: maxBytes }: KeyRange): Page {
    const root = recordKey(store, site, "");
    const entries: Page["entries"] = [];
    let scanned = 0;
    for (const stored of this.database.getRange({ ...under(root), start: root + (from > prefix ? from : prefix) })) {
      const key = stored.key.slice(root.length);
      if (!key.startsWith(prefix)) break;
      if (entries.length >= limit || ++scanned > MAX_SCAN) return { entries, next: key };
      const entry = liveValue(store, key, stored.value);
      if (!entry) continue;
      const value = typeof entry.value === "bigint" ? entry.value : new Uint8Array(entry.value.subarray(0, maxBytes));
      entries.push({ ...entry, value, bytes: valueBytes(entry.value) });
    }
    return { entries, next: undefined };
  }

  namedKeys(site: string, store: string, pattern: string): string[] {
    return new NamedStore(this.database, site, store).scan(pattern);
  }

  namedEntry(site: string, name: string, key: string): NamedEntry | undefined {
    const store = new NamedStore(this.database, site, name);
    const head = store.head(key);
    const members = store.scanMembers(key, "*").map(([member, score]) => ({ member: member.toString(), score }));
    return head && { kind: head.kind, value: new Uint8Array(head.value), members };
  }

  usage(store: StoreName, sites: readonly string[]): number[] {
    return sites.map((site) => readNumber(this.database, usageKey(store, site)));
  }

  /** Whether `key` can hold `length` bytes without the site growing past `quota`. */
  fits(store: StoreName, site: string, key: string, length: number, quota: number): boolean {
    const current = this.get(store, site, key);
    const growth = entrySize(key, length) - (current ? entrySize(key, valueBytes(current.value)) : 0);
    return growth <= 0 || readNumber(this.database, usageKey(store, site)) + growth <= quota;
  }
}
