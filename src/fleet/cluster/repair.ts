import { messageOf } from "../../base/errors.ts";
import { childSum, FANOUT, LEAF_DIGITS } from "../../stores/hash-tree.ts";
import type { Link } from "./links.ts";
import type { FleetContext, Membership } from "./membership.ts";
import { MAX_PREFIXES } from "./protocol.ts";
import type { Replica } from "./replica.ts";

/** How soon a round is repeated though neither side has changed, as when writes from the future are held back. */
const FRUITLESS_RETRY_MS = 30_000;

/**
 * The sure path of replication. When a neighbour's digest differs, this node walks down the neighbour's hash tree to
 * where they differ and pulls only that. Every page that is merged shrinks the difference, so a round that is cut
 * short resumes by starting again. One page is asked for while the one before it is merged, and no more.
 */
export class Repair {
  /** Records that it has pulled so far. */
  pulled = 0;
  private readonly attempts = new WeakMap<Link, { at: number; digests: string }>();
  private running = false;

  constructor(
    private readonly context: FleetContext,
    private readonly membership: Membership,
    private readonly replica: Replica,
  ) {}

  /** Starts a round with the differing neighbour that has waited longest, unless one is under way. */
  consider(links: readonly Link[]): void {
    if (this.running) return;
    const [own, now] = [this.replica.digest, this.context.scheduler.steadyMs()];
    const isDue = (link: Link): boolean => {
      if (link.suspected || !link.digests || link.digests.plasma === own) return false;
      const last = this.attempts.get(link);
      return last?.digests !== own + link.digests.plasma || now - last.at > FRUITLESS_RETRY_MS;
    };
    const triedAt = (link: Link): number => this.attempts.get(link)?.at ?? 0;
    const [link] = links.filter(isDue).sort((a, b) => triedAt(a) - triedAt(b));
    if (link) void this.round(link, own + link.digests?.plasma);
  }

  private async round(link: Link, digests: string): Promise<void> {
    const { scheduler, log } = this.context;
    const member = this.membership.members.get(link.peer)?.name ?? link.peer;
    this.running = true;
    try {
      const records = await this.descend(link, member, [""]);
      this.attempts.set(link, { at: scheduler.steadyMs(), digests });
      this.pulled += records;
      if (records > 0) log.write("debug", "repaired plasma", { member, records });
    } catch (error) {
      this.attempts.set(link, { at: scheduler.steadyMs(), digests: "" });
      if (!link.channel.closed)
        log.throttled("repair", "warn", `a repair will be retried: ${messageOf(error)}`, { member });
    }
    this.running = false;
  }

  /** Compares the tree nodes at `prefixes`, which are of one depth. Returns the number of records pulled. */
  private async descend(link: Link, member: string, prefixes: string[]): Promise<number> {
    const { nodes: theirs } = await link.channel.ask("tree", { prefixes });
    if (theirs.length !== prefixes.length) throw new Error("the answer has the wrong number of nodes");
    const ours = this.replica.treeNodes(prefixes);
    const toPull: string[] = [];
    const toCompare: string[] = [];
    for (const [index, prefix] of prefixes.entries()) {
      for (let digit = 0; digit < FANOUT; digit++) {
        const [their, our] = [childSum(theirs[index] as Uint8Array, digit), childSum(ours[index] as Uint8Array, digit)];
        if (their.equals(our) || isEmpty(their)) continue;
        const child = prefix + digit.toString(16);
        (isEmpty(our) || child.length === LEAF_DIGITS ? toPull : toCompare).push(child);
      }
    }
    let records = 0;
    while (toPull.length > 0) records += await this.pull(link, member, toPull.splice(0, MAX_PREFIXES));
    while (toCompare.length > 0) records += await this.descend(link, member, toCompare.splice(0, MAX_PREFIXES));
    return records;
  }

  private async pull({ channel }: Link, member: string, prefixes: string[]): Promise<number> {
    const have = this.replica.fingerprints(prefixes);
    let after = "";
    let page = await channel.ask("records", { prefixes, have, after });
    for (let records = page.entries.length; ; records += page.entries.length) {
      const merged = this.replica.absorb(this.replica.screen(page.entries, member));
      if (page.next === null || page.next <= after) return merged.then(() => records);
      after = page.next;
      [page] = await Promise.all([channel.ask("records", { prefixes, have, after }), merged]);
    }
  }
}

function isEmpty(sum: Uint8Array): boolean {
  return sum.every((byte) => byte === 0);
}
