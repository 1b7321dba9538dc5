import { messageOf } from "../../base/errors.ts";
import type { Links } from "./links.ts";
import type { FleetContext, Membership } from "./membership.ts";
import { type MemberRecord, Refusal } from "./protocol.ts";
import { chooseNeighbours, successors } from "./topology.ts";

const FIRST_RETRY_MS = 500;
const LONGEST_RETRY_MS = 15_000;
const WARN_FROM_RETRY_MS = 4000;
const MAX_DIALS = 8;
/** A link is given up only once those that replace it have been open long enough for everyone to know of them. */
const SETTLE_MS = 3000;

/** Decides whom to dial: the neighbours that the rings give, and now and then a member that nobody reaches. */
export class Overlay {
  private readonly dialling = new Set<string>();
  private readonly failures = new Map<string, { retryAt: number; delayMs: number }>();
  /** For each live member, the address that the log has called unreachable. */
  private readonly warned = new Map<string, string | null>();
  private rings: string[][] = [];
  private ringsVersion = -1;
  private stopped = false;

  constructor(
    private readonly context: FleetContext,
    private readonly membership: Membership,
    private readonly links: Links,
  ) {}

  /** Dials the neighbours that are missing, and returns them all. */
  fill(): Set<string> {
    const { members, self } = this.membership;
    if (this.ringsVersion !== members.rosterVersion) {
      this.ringsVersion = members.rosterVersion;
      const others = members.admitted().filter(({ id }) => id !== self.id);
      this.rings = successors(
        self.id,
        others.map(({ id }) => id),
      );
    }
    const isUsable = (id: string): boolean => {
      const link = this.links.get(id);
      return link ? !link.suspected : this.dialling.has(id) || this.mayDial(id);
    };
    const wanted = chooseNeighbours(this.rings, isUsable);
    for (const id of wanted) void this.dial(id);
    return wanted;
  }

  /** Called once a second. */
  tick(): void {
    const wanted = this.fill();
    const { members } = this.membership;
    // This is what joins the halves of a healed partition when each has found all the neighbours that it wants.
    const lost = (this.rings[0] ?? []).filter((id) => members.stateOf(id) !== "alive" && this.mayDial(id));
    const retryAt = (id: string): number => this.failures.get(id)?.retryAt ?? 0;
    const [longestUntried] = lost.sort((a, b) => retryAt(a) - retryAt(b));
    if (longestUntried !== undefined) void this.dial(longestUntried);
    this.prune(wanted);
  }

  /** A member that has restarted or moved is worth trying at once. */
  forgive(id: string): void {
    this.failures.delete(id);
  }

  /** Keeps a link that closes at once from being dialled again in a tight loop. */
  postpone(id: string): void {
    const delayMs = Math.min(LONGEST_RETRY_MS, 2 * (this.failures.get(id)?.delayMs ?? FIRST_RETRY_MS / 2));
    this.failures.set(id, { delayMs, retryAt: this.context.scheduler.steadyMs() + delayMs });
  }

  stop(): void {
    this.stopped = true;
  }

  private mayDial(id: string): boolean {
    const due = (this.failures.get(id)?.retryAt ?? 0) <= this.context.scheduler.steadyMs();
    return due && !this.dialling.has(id) && !this.links.get(id) && Boolean(this.membership.members.get(id)?.address);
  }

  private async dial(id: string): Promise<void> {
    const member = this.membership.members.get(id);
    if (this.stopped || !member?.address || !this.mayDial(id) || this.dialling.size >= MAX_DIALS) return;
    this.dialling.add(id);
    try {
      await this.links.dial(id, member.address);
    } catch (error) {
      this.postpone(id);
      this.logFailure(member, error);
    }
    this.dialling.delete(id);
    this.fill();
  }

  private logFailure({ id, name: member, address }: MemberRecord, error: unknown): void {
    const message = `cannot link to ${address}: ${messageOf(error)}`;
    const isLasting = !(error instanceof Refusal) && (this.failures.get(id)?.delayMs ?? 0) >= WARN_FROM_RETRY_MS;
    if (isLasting && this.membership.members.stateOf(id) === "alive" && this.warned.get(id) !== address) {
      this.warned.set(id, address);
      this.context.log.warn(`${message}; it is alive, so check its cluster.advertise and the firewall`, { member });
    } else this.context.log.write("debug", message, { member });
  }

  private prune(wanted: Set<string>): void {
    const settledBefore = this.context.scheduler.steadyMs() - SETTLE_MS;
    const isSettled = (id: string): boolean =>
      (this.links.get(id)?.openedAt ?? Number.POSITIVE_INFINITY) < settledBefore;
    for (const { peer } of this.links.all()) if (isSettled(peer)) this.forgive(peer);
    if (![...wanted].every(isSettled)) return;
    const { members } = this.membership;
    const surplus = this.links
      .all()
      .find(({ peer, outbound }) => outbound && !wanted.has(peer) && isSettled(peer) && members.hasDetourTo(peer));
    surplus?.channel.close();
  }
}
