import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import type { Scheduler } from "./environment.ts";
import { type Identity, type KnownMember, MAX_RECORDS, type MemberRecord } from "./protocol.ts";

/** How long a member that nobody vouches for has to show that it lives. */
const SUSPICION_MS = 5000;
/** A member that has been reachable for this long is taken to have everything from before that stretch. */
const CATCH_UP_MS = 10 * 60_000;
/** Higher than any that a member can give itself, so a removal is final. */
const FINAL_INCARNATION = Number.MAX_SAFE_INTEGER;

export type MemberState = "alive" | "suspect" | "dead" | "left";

interface Entry {
  record: MemberRecord;
  /** The wall time up to which it is known to have had this node's writes. */
  seen: number;
  reachable: boolean;
  /** When `reachable` last changed. */
  since: number;
}

export function removal(identity: Identity, removed: "left" | "evicted"): MemberRecord {
  return { ...recordOf(identity), removed, incarnation: FINAL_INCARNATION };
}

/** A record that any of the member's own replaces. */
export function recordOf({ id, name, address, number, removed }: Identity): MemberRecord {
  return { id, name, address, number, removed, incarnation: removed ? FINAL_INCARNATION : 0, run: 0, links: [] };
}

/**
 * Who is in the fleet, and who is alive. Each member publishes the members that it hears from. One is alive if a chain
 * of such claims leads to it from this node, so the word of a dead node keeps nobody alive.
 */
export class Members {
  /** Counts changes to who is admitted. */
  rosterVersion = 0;
  private readonly entries = new Map<string, Entry>();
  private sum = 0n;
  /** For each reachable member, the one before it on a shortest path. Undefined when out of date. */
  private parents: Map<string, string> | undefined;

  constructor(
    private readonly selfId: string,
    known: readonly KnownMember[],
    private readonly scheduler: Scheduler,
  ) {
    for (const member of known) this.merge(recordOf(member), member.seen);
  }

  /** Equal on two nodes when they have the same records. */
  get digest(): string {
    return this.sum.toString(16);
  }

  get(id: string): MemberRecord | undefined {
    return this.entries.get(id)?.record;
  }

  all(): MemberRecord[] {
    return Array.from(this.entries.values(), ({ record }) => record);
  }

  /** Those that have not been removed, this node among them. */
  admitted(): MemberRecord[] {
    return this.all().filter(({ removed }) => !removed);
  }

  known(): KnownMember[] {
    return Array.from(this.entries.values(), ({ record: { id, name, address, number, removed }, seen }) => {
      return { id, name, address, number, removed, seen: id === this.selfId ? this.scheduler.wallMs() : seen };
    });
  }

  seen(id: string): number | undefined {
    return this.entries.get(id)?.seen;
  }

  /** Returns whether the record was news. */
  merge(incoming: MemberRecord, seen: number = this.scheduler.wallMs()): boolean {
    const record = incoming.removed ? removal(incoming, incoming.removed) : incoming;
    const entry = this.entries.get(record.id);
    if (entry ? entry.record.incarnation >= record.incarnation : this.entries.size >= MAX_RECORDS) return false;
    if (!entry || record.removed) this.rosterVersion++;
    this.sum ^= (entry ? fingerprint(entry.record) : 0n) ^ fingerprint(record);
    const fresh = { seen, reachable: false, since: this.scheduler.steadyMs() };
    this.entries.set(record.id, { ...(record.removed || !entry ? fresh : entry), record });
    this.parents = undefined;
    return true;
  }

  stateOf(id: string): MemberState {
    this.assess();
    const entry = this.entries.get(id);
    if (!entry || entry.record.removed) return "left";
    if (entry.reachable) return "alive";
    return this.scheduler.steadyMs() - entry.since < SUSPICION_MS ? "suspect" : "dead";
  }

  /** The members on a shortest path to `id`, ending with it. */
  routeTo(id: string): string[] | undefined {
    const parents = this.assess();
    if (!parents.has(id)) return undefined;
    const route: string[] = [];
    for (let hop = id; hop !== this.selfId; hop = parents.get(hop) as string) route.unshift(hop);
    return route;
  }

  /** Whether `neighbour` would still be reachable without this node's link to it. */
  hasDetourTo(neighbour: string): boolean {
    return this.search(neighbour).has(neighbour);
  }

  /** Notes who is keeping up. Returns whether that has changed enough to be worth saving. */
  refreshSeen(): boolean {
    this.assess();
    const caughtUpTo = this.scheduler.wallMs() - CATCH_UP_MS;
    const steady = this.scheduler.steadyMs() - CATCH_UP_MS;
    const current = [...this.entries.values()].filter(
      ({ record, reachable, since }) => reachable && since <= steady && record.id !== this.selfId,
    );
    if (!current.some(({ seen }) => seen < caughtUpTo - CATCH_UP_MS)) return false;
    for (const entry of current) entry.seen = Math.max(entry.seen, caughtUpTo);
    return true;
  }

  /** After this node was frozen, it has not been watching, so suspects get their time again. */
  excuse(frozenMs: number): void {
    for (const entry of this.entries.values()) {
      if (!entry.reachable && this.scheduler.steadyMs() - frozenMs - entry.since < SUSPICION_MS)
        entry.since += frozenMs;
    }
  }

  /** Brings every member's reachability up to date. */
  assess(): Map<string, string> {
    if (this.parents) return this.parents;
    this.parents = this.search(undefined);
    for (const [id, entry] of this.entries) {
      if (entry.reachable === this.parents.has(id)) continue;
      entry.reachable = !entry.reachable;
      entry.since = this.scheduler.steadyMs();
    }
    return this.parents;
  }

  private search(ignoredNeighbour: string | undefined): Map<string, string> {
    const parents = new Map([[this.selfId, this.selfId]]);
    for (const id of parents.keys()) {
      for (const [next, vouchedFrom] of this.get(id)?.links ?? []) {
        const record = this.get(next);
        if (!record || record.removed || record.incarnation < vouchedFrom || parents.has(next)) continue;
        if (id !== this.selfId || next !== ignoredNeighbour) parents.set(next, id);
      }
    }
    return parents;
  }
}

function fingerprint({ id, incarnation }: MemberRecord): bigint {
  return Buffer.from(hash("sha256", `${id}/${incarnation}`, "buffer")).readBigUInt64BE();
}
