import { messageOf, OperatorError } from "../../base/errors.ts";
import type { Histogram } from "../../base/telemetry/metrics.ts";
import { TOMBSTONE_HORIZON_MS } from "../../stores/plasma-record.ts";
import { Admission } from "./admission.ts";
import type { RequestHandlers } from "./channel.ts";
import { Deltas } from "./deltas.ts";
import type { Cancel } from "./environment.ts";
import { type Digests, type Link, Links } from "./links.ts";
import { type MemberState, removal } from "./members.ts";
import { type FleetContext, Membership } from "./membership.ts";
import { Overlay } from "./overlay.ts";
import { BLOB_CHUNK_BYTES, decodeMessage, gossipSchema, type MemberRecord } from "./protocol.ts";
import { Queries } from "./queries.ts";
import { Repair } from "./repair.ts";
import { Replica, type ReplicaStore } from "./replica.ts";

const TICK_MS = 1000;
/** Changes to members come in bursts, which are dealt with together. */
const REACT_MS = 20;

export interface MemberStatus {
  name: string;
  state: MemberState;
  id: string | null;
  address: string | null;
}

export interface FleetStatistics {
  members: Record<MemberState, number>;
  links: number;
  lag: Histogram;
  repaired: number;
}

/** One node's part in a fleet. It assembles membership and replication over whatever transport it is given. */
export class Fleet {
  readonly admission: Admission;
  readonly deltas: Deltas;
  readonly queries: Queries;
  private readonly membership: Membership;
  private readonly replica: Replica;
  private readonly links: Links;
  private readonly overlay: Overlay;
  private readonly repair: Repair;
  /** The links whose digest of members differed at the last tick. */
  private readonly differing = new WeakSet<Link>();
  private ticker: Cancel | undefined;
  private reaction: Cancel | undefined;

  constructor(
    private readonly context: FleetContext,
    store: ReplicaStore,
  ) {
    this.membership = new Membership(context);
    this.replica = new Replica(store, context);
    this.admission = new Admission(context, this.membership, () => this.replica.collected);
    this.deltas = new Deltas(context, this.replica);
    this.repair = new Repair(context, this.membership, this.replica);
    this.links = new Links(context, this.membership, this.admission, {
      requests: this.requestHandlers(),
      opened: (link) => context.scheduler.after(REACT_MS, () => this.greet(link)),
      closed: ({ peer }) => {
        this.overlay.postpone(peer);
        this.react();
      },
    });
    this.queries = new Queries(context, this.membership, this.links, this.replica);
    this.overlay = new Overlay(context, this.membership, this.links);
    this.membership.onChange = (record, previous) => {
      if (record.removed) this.links.shutOut(record);
      else if (record.run !== previous?.run) this.overlay.forgive(record.id);
      this.react();
    };
  }

  async start(): Promise<void> {
    const { state, transport, log } = this.context;
    if (state.forgetBefore > 0) {
      log.warn("this node was away for too long, so it takes older plasma from the fleet in place of its own");
      await this.replica.forgetBefore(state.forgetBefore);
      state.forgetBefore = 0;
      await this.membership.save();
    }
    if (state.isNewcomer) {
      await this.replica.yieldCatalog();
      state.isNewcomer = false;
      await this.membership.save();
    }
    transport.listen(
      (pipe) => this.links.accept(pipe),
      (message) => this.hear(message),
    );
    this.tick(0);
  }

  stop(): void {
    this.deltas.flush();
    this.ticker?.();
    this.reaction?.();
    this.overlay.stop();
    this.links.stop();
  }

  /** Members that have left are listed for as long as deletes are remembered, unless another has their name. */
  status(): MemberStatus[] {
    const { members } = this.membership;
    const names = new Set(members.admitted().map(({ name }) => name));
    const recently = this.context.scheduler.wallMs() - TOMBSTONE_HORIZON_MS;
    const gone = members.known().filter(({ removed, name, seen }) => removed && !names.has(name) && seen > recently);
    return [...members.admitted(), ...new Map(gone.map((member) => [member.name, member])).values()]
      .map(({ id, name, address }) => ({ name, state: members.stateOf(id), id, address }))
      .sort((a, b) => a.name.localeCompare(b.name, "en", { numeric: true }));
  }

  /** `node` is a name or an ID. Returns how many members have confirmed; the rest hear of it from those. */
  async evict(node: string): Promise<{ name: string; told: number }> {
    const { members, self } = this.membership;
    const matches = members.admitted().filter(({ id, name }) => id === node || name === node);
    const [member] = matches;
    if (!member) throw new OperatorError(`the fleet has no member ${node}, or it has left; "edged status" lists them`);
    if (matches.length > 1) throw new OperatorError(`several members are named ${node}; give the ID of one`);
    if (member.id === self.id) throw new OperatorError('a node cannot evict itself; use "edged leave"');
    const record = removal(member, "evicted");
    this.membership.learn([record]);
    await this.membership.save();
    return { name: member.name, told: await this.announce(record) };
  }

  /** Returns how many members have confirmed. */
  announceLeaving(): Promise<number> {
    this.deltas.flush();
    return this.announce(removal(this.membership.self, "left"));
  }

  statistics(): FleetStatistics {
    const members = { alive: 0, suspect: 0, dead: 0, left: 0 };
    for (const { state } of this.status()) members[state]++;
    return { members, links: this.links.all().length, lag: this.deltas.lag, repaired: this.repair.pulled };
  }

  private async announce(record: MemberRecord): Promise<number> {
    const trusted = this.links.all().filter(({ suspected }) => !suspected);
    const answers = await Promise.allSettled(
      trusted.map(({ channel }) => channel.ask("announce", { members: [record] })),
    );
    return answers.filter(({ status }) => status === "fulfilled").length;
  }

  private requestHandlers(): RequestHandlers {
    const { membership, replica } = this;
    return {
      members: ({ known }) => {
        const theirs = new Map(known);
        return {
          members: membership.members.all().filter(({ id, incarnation }) => incarnation > (theirs.get(id) ?? -1)),
        };
      },
      announce: ({ members }) => {
        // After the answer has left, since a member's own removal closes its link.
        this.context.scheduler.after(0, () => membership.spread(membership.learn(members)));
        return {};
      },
      tree: ({ prefixes }) => ({ nodes: replica.treeNodes(prefixes) }),
      records: (question) => replica.page(question),
      pull: (question) => this.queries.readSpark(question),
      serving: (question) => this.queries.readServing(question),
      blob: async ({ kind, id, offset }) => ({
        chunk: await this.context.offers.blob(kind, id, offset, BLOB_CHUNK_BYTES),
      }),
    };
  }

  private hear(message: Uint8Array): void {
    try {
      const { from, members, deltas, tallies } = decodeMessage(gossipSchema, message);
      const sender = this.membership.members.get(from);
      if (sender?.removed === "evicted") return;
      this.membership.learn(members);
      if (deltas.length + tallies.length > 0) this.deltas.receive(deltas, tallies, sender?.name ?? "a new member");
    } catch (error) {
      this.context.log.throttled("gossip", "error", `dropped gossip: ${messageOf(error)}`);
    }
  }

  private get digests(): Digests {
    return { members: this.membership.members.digest, plasma: this.replica.digest };
  }

  /** A new neighbour may be the far side of a partition, all of whose news this side needs. */
  private greet(link: Link): void {
    if (link.channel.closed) return;
    this.links.beat(link, this.digests);
    void this.syncMembers(link);
  }

  private async syncMembers({ channel }: Link): Promise<void> {
    const known = this.membership.members.all().map(({ id, incarnation }): [string, number] => [id, incarnation]);
    const answer = await channel.ask("members", { known }).catch(() => undefined);
    // Records of members already reachable are on their way by gossip, or were missed here alone.
    const { members } = this.membership;
    const lost = new Set(answer?.members.filter(({ id }) => members.stateOf(id) !== "alive"));
    const news = this.membership.learn(answer?.members ?? []);
    if (this.links.all().length > 1) this.membership.spread(news.filter((record) => lost.has(record)));
  }

  private react(): void {
    this.reaction ??= this.context.scheduler.after(REACT_MS, () => {
      this.reaction = undefined;
      this.membership.members.assess();
      this.overlay.fill();
    });
  }

  private tick(frozenMs: number): void {
    const { scheduler } = this.context;
    const dueAt = scheduler.steadyMs() + TICK_MS;
    this.ticker = scheduler.after(TICK_MS, () => {
      const lateMs = scheduler.steadyMs() - dueAt;
      this.tick(lateMs > TICK_MS ? lateMs : 0);
    });
    const { digests } = this;
    if (frozenMs > 0) this.membership.members.excuse(frozenMs);
    this.links.tick(digests, frozenMs);
    this.membership.tick();
    this.overlay.tick();
    for (const link of this.links.all()) {
      // A difference that gossip is about to mend does not last from one tick to the next.
      const differs = link.digests !== undefined && link.digests.members !== digests.members && !link.suspected;
      if (differs && this.differing.delete(link)) void this.syncMembers(link);
      else if (differs) this.differing.add(link);
      else this.differing.delete(link);
    }
    this.repair.consider(this.links.all());
  }
}
