import { Buffer } from "node:buffer";
import { MAX_NAME_BYTES } from "../../config/store-content.ts";
import type { Database } from "../database.ts";
import { recordKey, startingWith } from "../keys.ts";
import { decodePlasma } from "../plasma-codec.ts";
import { readValue } from "../plasma-record.ts";
import { Glob } from "./glob.ts";
import { decodeHead, type Head, Layout, namedSite, sortable } from "./layout.ts";

const MAX_RESULT_BYTES = 4 * 1024 * 1024;
const ITEM_OVERHEAD_BYTES = 16;

export class QueryError extends Error {}

export type Scored = [member: Buffer, score: number];

function liveBytes(stored: Uint8Array | undefined): Buffer | undefined {
  const value = stored && readValue(decodePlasma(stored));
  return value instanceof Uint8Array ? Buffer.from(value) : undefined;
}

function globOf(pattern: string): Glob {
  if (pattern.length > MAX_NAME_BYTES) throw new QueryError(`the pattern is over ${MAX_NAME_BYTES} characters`);
  return new Glob(pattern);
}

function bounded<T>(items: Iterable<T>, sizeOf: (item: T) => number): T[] {
  let bytes = 0;
  return Array.from(items, (item) => {
    bytes += sizeOf(item) + ITEM_OVERHEAD_BYTES;
    if (bytes > MAX_RESULT_BYTES) throw new QueryError(`the result is over ${MAX_RESULT_BYTES} bytes; ask for less`);
    return item;
  });
}

/** Reads one named store. A key of another kind reads as missing. Methods may throw a `QueryError`. */
export class NamedStore {
  readonly layout: Layout;
  private readonly root: string;

  /** `checkLimits` can end a long scan by throwing. */
  constructor(
    private readonly database: Database | undefined,
    site: string,
    store: string,
    private readonly checkLimits: () => void = () => undefined,
  ) {
    this.layout = new Layout(store);
    this.root = recordKey("plasma", namedSite(site), "");
  }

  head(key: string): Head | undefined {
    const bytes = this.record(this.layout.head(key));
    return bytes && decodeHead(bytes);
  }

  get(key: string): Uint8Array | undefined {
    const head = this.head(key);
    return head?.kind === "value" ? head.value : undefined;
  }

  /** Keys of every kind, in order. */
  scan(pattern: string): string[] {
    const glob = globOf(pattern);
    const keys = this.records(startingWith(this.layout.heads(glob.prefix))).map(([, bytes]) => decodeHead(bytes).key);
    return bounded(
      keys.filter((key) => glob.matches(key)),
      (key) => key.length,
    ).sort();
  }

  /** Ascending, with both ends included. */
  rangeByScore(key: string, min: number, max: number, accepts: (member: Buffer) => boolean = () => true): Scored[] {
    if (!(min <= max) || this.head(key)?.kind !== "sorted set") return [];
    const ranks = this.layout.ranks(key);
    const members = this.records({ start: ranks + sortable(min), end: startingWith(ranks + sortable(max)).end })
      .filter(([, member]) => accepts(member))
      .flatMap(([name, member]): Scored[] => {
        // Two nodes that have scored a member at once leave a rank each, of which the score's record picks one.
        const score = this.scoreOf(key, member);
        return score !== undefined && name.startsWith(ranks + sortable(score)) ? [[member, score]] : [];
      });
    return bounded(members, ([member]) => member.length).sort((a, b) => a[1] - b[1] || a[0].compare(b[0]));
  }

  scanMembers(key: string, pattern: string): Scored[] {
    const glob = globOf(pattern);
    return this.rangeByScore(key, Number.NEGATIVE_INFINITY, Number.POSITIVE_INFINITY, (member) =>
      glob.matches(member.toString()),
    );
  }

  hasItem(key: string, item: string): boolean {
    return this.head(key)?.kind === "filter" && this.record(this.layout.item(key, item)) !== undefined;
  }

  scoreOf(key: string, member: string | Uint8Array): number | undefined {
    return this.record(this.layout.score(key, member))?.readDoubleBE();
  }

  record(name: string): Buffer | undefined {
    return liveBytes(this.database?.get(this.root + name));
  }

  *records({ start, end }: { start: string; end: string }): Generator<[name: string, bytes: Buffer]> {
    for (const { key, value } of this.database?.getRange({ start: this.root + start, end: this.root + end }) ?? []) {
      this.checkLimits();
      const bytes = liveBytes(value);
      if (bytes) yield [key.slice(this.root.length), bytes];
    }
  }
}
