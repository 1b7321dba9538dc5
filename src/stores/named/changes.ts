import { Buffer } from "node:buffer";
import { entrySize, startingWith } from "../keys.ts";
import { encodeHead, type Kind } from "./layout.ts";
import type { NamedStore } from "./reader.ts";

export type NamedChange =
  | { op: "set"; key: string; value: Uint8Array }
  | { op: "zadd"; key: string; member: string; score: number }
  | { op: "bfadd"; key: string; item: string }
  | { op: "delete"; key: string };

/** Records that one commit removes, which keeps guests' commits from waiting long. */
export const REMOVAL_BATCH = 2000;

const NOTHING = new Uint8Array(0);

/** The plasma writes that carry out some changes. */
export class ChangeSet {
  readonly writes = new Map<string, Uint8Array | null>();
  /** Why none may be made. */
  refusal: string | undefined;
  private readonly kinds = new Map<string, Kind | undefined>();
  private readonly scores = new Map<string, number>();

  constructor(
    private readonly store: NamedStore,
    changes: readonly NamedChange[],
  ) {
    for (const change of changes) this.add(change);
  }

  /** Toward the site's quota, at most. */
  get growth(): number {
    let total = 0;
    for (const [name, bytes] of this.writes) {
      const before = this.store.record(name);
      total += (bytes ? entrySize(name, bytes.length) : 0) - (before ? entrySize(name, before.length) : 0);
    }
    return total;
  }

  private add(change: NamedChange): void {
    const { store, writes } = this;
    const { layout } = store;
    const { key } = change;
    if (change.op === "delete") {
      // The head goes last, so that a delete that is cut short can be seen and repeated.
      const parts = [...store.records(startingWith(layout.parts(key))).take(REMOVAL_BATCH)];
      for (const [name] of parts) writes.set(name, null);
      if (parts.length < REMOVAL_BATCH && store.head(key)) writes.set(layout.head(key), null);
    } else if (change.op === "set") this.claim(key, "value", change.value);
    else if (change.op === "bfadd") {
      this.claim(key, "filter", NOTHING);
      writes.set(layout.item(key, change.item), NOTHING);
    } else {
      const { member, score } = change;
      const name = layout.score(key, member);
      const before = this.scores.get(name) ?? store.scoreOf(key, member);
      const encoded = Buffer.alloc(8);
      encoded.writeDoubleBE(score);
      this.claim(key, "sorted set", NOTHING);
      if (before !== undefined) writes.set(layout.rank(key, before, member), null);
      writes.set(name, encoded).set(layout.rank(key, score, member), Buffer.from(member));
      this.scores.set(name, score);
    }
  }

  private claim(key: string, kind: Kind, value: Uint8Array): void {
    const existing = this.kinds.get(key) ?? this.store.head(key)?.kind ?? kind;
    if (existing !== kind) this.refusal ??= `${key} holds a ${existing}, not a ${kind}; delete it first`;
    this.kinds.set(key, kind);
    this.writes.set(this.store.layout.head(key), encodeHead({ kind, key, value }));
  }
}
