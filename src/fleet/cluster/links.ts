import { messageOf } from "../../base/errors.ts";
import { type Admission, TWIN_REMEDY } from "./admission.ts";
import { Channel, type RequestHandlers } from "./channel.ts";
import type { Pipe } from "./environment.ts";
import type { FleetContext, Membership } from "./membership.ts";
import { MAX_LINKS, type MemberRecord, type Notice, type Question, Refusal } from "./protocol.ts";

/** After this much silence a neighbour is suspected, and after the second its link is closed. */
const SUSPECT_AFTER_MS = 3000;
const CLOSE_AFTER_MS = 12_000;

/** Refusals that the operator must mend. The rest come and go with the network. */
const LASTING_REFUSALS = ["name-taken", "away-too-long", "newer-protocol", "twin", "unvouched"];

/** A connection to a member that has passed the admission checks. */
export interface Link {
  readonly peer: string;
  readonly channel: Channel;
  readonly outbound: boolean;
  readonly openedAt: number;
  readonly run: number;
  /** The incarnation from which this node vouches for the peer or, while `suspected`, the one that it suspects. */
  incarnation: number;
  suspected: boolean;
  /** The digests of its last heartbeat. */
  digests: Digests | undefined;
}

export type Digests = Pick<Notice<"heartbeat">, "members" | "plasma">;

export interface LinkEvents {
  /** What a member may ask over a link. */
  requests: RequestHandlers;
  opened(link: Link): void;
  closed(link: Link): void;
}

/** The open links: their handshakes, their heartbeats, and whom this node vouches for. */
export class Links {
  private readonly links = new Map<string, Link>();
  private stopped = false;

  constructor(
    private readonly context: FleetContext,
    private readonly membership: Membership,
    private readonly admission: Admission,
    private readonly events: LinkEvents,
  ) {}

  get(peer: string): Link | undefined {
    return this.links.get(peer);
  }

  all(): Link[] {
    return [...this.links.values()];
  }

  /** Until its hello passes, the other end can only say hello or join. */
  accept(pipe: Pipe): void {
    const channel = new Channel(pipe, this.context.scheduler);
    channel.requests = {
      join: (question) => this.admission.admit(pipe.peer, question),
      hello: async (hello) => {
        channel.requests = {};
        try {
          await this.establish(channel, hello, false);
        } catch (error) {
          this.report(pipe.peer, error);
          throw error;
        }
        return this.admission.helloTo(pipe.peer);
      },
    };
  }

  /** Throws if no link comes of it. */
  async dial(peer: string, address: string): Promise<void> {
    const channel = new Channel(await this.context.transport.dial(peer, address), this.context.scheduler);
    try {
      await this.establish(channel, await channel.ask("hello", this.admission.helloTo(peer)), true);
    } catch (error) {
      if (error instanceof Refusal) channel.tell("goodbye", { code: error.code, message: error.message });
      channel.close();
      this.report(peer, error);
      throw error;
    }
  }

  /** `frozenMs` is how long this node itself has not been running, which is no silence of the others'. */
  tick(digests: Digests, frozenMs: number): void {
    const now = this.context.scheduler.steadyMs();
    for (const link of this.all()) {
      link.channel.heardAt = Math.min(now, link.channel.heardAt + frozenMs);
      const silence = now - link.channel.heardAt;
      if (silence > CLOSE_AFTER_MS) link.channel.close();
      else if (silence > SUSPECT_AFTER_MS && !link.suspected) {
        link.suspected = true;
        link.incarnation = this.membership.members.get(link.peer)?.incarnation ?? link.incarnation;
        this.publish();
      }
      this.beat(link, digests);
    }
  }

  beat({ channel, suspected, incarnation }: Link, digests: Digests): void {
    const own = this.membership.self.incarnation;
    channel.tell("heartbeat", { ...digests, incarnation: own, suspected: suspected ? incarnation : null });
  }

  shutOut({ id, name }: MemberRecord): void {
    const channel = this.links.get(id)?.channel;
    channel?.tell("goodbye", { code: "removed", message: `${name} is no longer in the fleet` });
    channel?.close();
  }

  stop(): void {
    this.stopped = true;
    for (const { channel } of this.all()) channel.close();
  }

  private async establish(channel: Channel, hello: Question<"hello">, outbound: boolean): Promise<void> {
    const { peer } = channel.pipe;
    await this.admission.check(peer, hello);
    if (this.stopped || channel.closed) throw new Error("the connection was closed");
    const { run, incarnation } = hello.member;
    const openedAt = this.context.scheduler.steadyMs();
    const link: Link = { peer, channel, outbound, openedAt, run, incarnation, suspected: false, digests: undefined };
    const rival = this.links.get(peer);
    if (rival) this.checkReplacement(rival, link);
    else if (this.links.size >= MAX_LINKS) throw new Refusal("busy", `it has ${MAX_LINKS} links already`);

    this.links.set(peer, link);
    rival?.channel.close();
    channel.requests = this.events.requests;
    channel.notices = {
      heartbeat: (heartbeat) => this.hear(link, heartbeat),
      goodbye: ({ code, message }) => this.report(peer, new Refusal(code, message)),
    };
    channel.onClose = (fault) => this.forget(link, fault);
    channel.pipe.admit();
    this.membership.learn([hello.member]);
    this.publish();
    this.events.opened(link);
  }

  /** Both ends must choose the same of two links, as when they dial each other at once. */
  private checkReplacement(old: Link, fresh: Link): void {
    if (old.suspected) return;
    if (old.run !== fresh.run) {
      // If the old process is gone, its link falls silent and the next attempt succeeds.
      throw new Refusal(
        "twin",
        `a process with the same key is still linked; if one data directory is a copy of the other, ${TWIN_REMEDY}`,
      );
    }
    const lowerDials = this.context.transport.id < fresh.peer;
    if (old.outbound !== fresh.outbound && old.outbound === lowerDials)
      throw new Refusal("duplicate", "already linked");
  }

  private hear(link: Link, { incarnation, suspected, members, plasma }: Notice<"heartbeat">): void {
    link.digests = { members, plasma };
    if (suspected !== null && suspected >= this.membership.self.incarnation) this.membership.updateSelf({}, suspected);
    if (!link.suspected || incarnation <= link.incarnation) return;
    link.suspected = false;
    link.incarnation = incarnation;
    this.publish();
  }

  private forget(link: Link, fault: string | undefined): void {
    if (fault !== undefined) this.warn(link.peer, `closed a link: ${fault}`);
    if (this.links.get(link.peer) !== link) return;
    this.links.delete(link.peer);
    if (this.stopped) return;
    this.publish();
    this.events.closed(link);
  }

  private publish(): void {
    const trusted = this.all().filter(({ suspected }) => !suspected);
    this.membership.updateSelf({ links: trusted.map(({ peer, incarnation }) => [peer, incarnation]) });
  }

  private report(peer: string, error: unknown): void {
    if (!(error instanceof Refusal)) return;
    const member = this.membership.members.get(peer);
    // This node's own refusal of a removed member has the same code.
    if (error.code === "removed" && member && !member.removed) this.context.onEvicted();
    else if (LASTING_REFUSALS.includes(error.code)) this.warn(peer, `cannot link: ${messageOf(error)}`);
  }

  private warn(peer: string, message: string): void {
    this.context.log.throttled("link", "error", message, { member: this.membership.members.get(peer)?.name ?? peer });
  }
}
