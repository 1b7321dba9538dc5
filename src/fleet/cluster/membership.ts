import { messageOf } from "../../base/errors.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { Offers, Tally } from "../../stores/peers.ts";
import { NODE_NUMBERS } from "../../stores/snowflake.ts";
import type { Scheduler, Transport } from "./environment.ts";
import type { FleetState } from "./fleet-file.ts";
import { type MemberState, Members } from "./members.ts";
import { encodeMessage, type Gossip, type MemberRecord } from "./protocol.ts";

/** Records from another run of this node that it outbids before it concludes that the other is still running. */
const TWIN_EVIDENCE = 3;
/** Links open and close several at a time, and one record tells of all. */
const PUBLISH_DELAY_MS = 100;
const RECORDS_PER_MESSAGE = 128;

/** What a fleet is given by the node that it runs in. */
export interface FleetContext {
  name: string;
  address: string | null;
  state: FleetState;
  transport: Transport;
  scheduler: Scheduler;
  log: Logger;
  offers: Offers;
  /** Settles once `state` is on the disk. */
  save(state: FleetState): Promise<void>;
  onTallies(tallies: Tally[]): void;
  setNodeNumber(number: number): void;
  /** The fleet has shut this node out. */
  onEvicted(): void;
  /** An older process is running with this node's key. */
  onTwin(): void;
}

/** This node's own record, and what it learns of the others'. It keeps both on the disk and spreads them. */
export class Membership {
  readonly members: Members;
  /** Told of each record that is news, with the one that it replaces. */
  onChange: (record: MemberRecord, previous: MemberRecord | undefined) => void = () => undefined;
  private publishing = false;
  private twin = { run: 0, outbid: 0 };
  private readonly reported = new Map<string, MemberState>();

  constructor(private readonly context: FleetContext) {
    const { transport, scheduler, state, name, address } = context;
    this.members = new Members(transport.id, state.members, scheduler);
    const run = scheduler.wallMs();
    const identity = { id: transport.id, name, address, number: state.number, removed: null };
    this.members.merge({ ...identity, incarnation: run, run, links: [] });
    context.setNodeNumber(state.number);
  }

  get self(): MemberRecord {
    return this.members.get(this.context.transport.id) as MemberRecord;
  }

  /** Publishes this node's record under a new incarnation, which is also how it refutes a suspicion. */
  updateSelf(change: Partial<MemberRecord>, above = 0): void {
    const record = { ...this.self, ...change, incarnation: Math.max(this.self.incarnation, above) + 1 };
    this.members.merge(record);
    if (this.publishing) return;
    this.publishing = true;
    this.context.scheduler.after(PUBLISH_DELAY_MS, () => {
      this.publishing = false;
      this.spread([this.self]);
    });
  }

  /** Returns the records that were news. */
  learn(records: readonly MemberRecord[]): MemberRecord[] {
    const news: MemberRecord[] = [];
    let lasting = false;
    for (const record of records) {
      const previous = this.members.get(record.id);
      if (record.id === this.self.id) this.hearOfSelf(record);
      else if (this.members.merge(record)) {
        news.push(record);
        lasting ||= (["name", "address", "number", "removed"] as const).some((key) => record[key] !== previous?.[key]);
        this.onChange(record, previous);
      }
    }
    if (news.some(({ id, number, removed }) => !removed && number === this.self.number && id < this.self.id)) {
      this.takeAnotherNumber();
    } else if (lasting) this.saveSoon();
    return news;
  }

  spread(records: readonly MemberRecord[]): void {
    for (let start = 0; start < records.length; start += RECORDS_PER_MESSAGE) {
      const gossip: Gossip = { from: this.self.id, members: records.slice(start, start + RECORDS_PER_MESSAGE) };
      this.context.transport.publish(encodeMessage(gossip));
    }
  }

  /** A number that no member has: `wanted` if possible, and one that a removed member had only as a last resort. */
  freeNumber(wanted: number): number | undefined {
    const candidates = Array.from({ length: NODE_NUMBERS }, (_, offset) => (wanted + offset) % NODE_NUMBERS);
    for (const holders of [this.members.all(), this.members.admitted()]) {
      const taken = new Set(holders.map(({ number }) => number));
      const free = candidates.find((number) => !taken.has(number));
      if (free !== undefined) return free;
    }
    return undefined;
  }

  save(): Promise<void> {
    const { state } = this.context;
    state.members = this.members.known().filter(({ id }) => id !== this.self.id);
    state.number = this.self.number;
    return this.context.save(state);
  }

  /** For changes that the fleet would teach this node again if they were lost. */
  saveSoon(): void {
    this.save().catch((error) => {
      this.context.log.throttled("fleet-file", "error", `cannot save the list of members: ${messageOf(error)}`);
    });
  }

  /** Called once a second. */
  tick(): void {
    if (this.members.refreshSeen()) this.saveSoon();
    for (const { id, name, removed } of this.members.all()) {
      const [state, previous] = [this.members.stateOf(id), this.reported.get(id)];
      this.reported.set(id, state);
      const unremarkable = previous === undefined && (state === "suspect" || state === "left");
      if (id === this.self.id || state === previous || unremarkable) continue;
      const message = removed === "evicted" ? "was evicted" : removed ? "has left" : `is ${state}`;
      this.context.log.write(state === "dead" ? "warn" : "info", `a member ${message}`, { member: name });
    }
  }

  private hearOfSelf({ removed, incarnation, run }: MemberRecord): void {
    const { self } = this;
    if (removed) {
      this.context.onEvicted();
      return;
    }
    if (run === self.run || incarnation < self.incarnation) return;
    this.twin = { run, outbid: this.twin.run === run ? this.twin.outbid + 1 : 1 };
    if (this.twin.outbid >= TWIN_EVIDENCE && run < self.run) this.context.onTwin();
    else this.updateSelf({}, incarnation);
  }

  /** Two members that were admitted at once, by different nodes, may have been given the same one. */
  private takeAnotherNumber(): void {
    const number = this.freeNumber(Number.parseInt(this.members.digest.slice(-8), 16)) ?? this.self.number;
    this.context.setNodeNumber(number);
    this.updateSelf({ number });
    this.saveSoon();
  }
}
