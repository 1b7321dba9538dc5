import { type Remote, transfer } from "comlink";
import { Outbox } from "../../base/outbox.ts";
import { Serial } from "../../base/serial.ts";
import { isLogged, Logger, type LogLevel, type LogRecord } from "../../base/telemetry/log.ts";
import type { ThreadPlace } from "../../base/threads/shared-count.ts";
import { alignClock } from "../../base/threads/steady-clock.ts";
import type { LinkRequest, WorkerBroker } from "../../guests/workers/protocol.ts";
import type { Tally } from "../../stores/peers.ts";
import type { Policy } from "../policies/policy.ts";
import type { PolicyStores } from "../policies/policy-host.ts";
import type { PlannedPolicy } from "../policies/runners.ts";
import type { Addresses } from "../server/listeners.ts";
import type { Statistics } from "../statistics/statistics.ts";
import { type GatewayPlan, GatewayThread, type ThreadServices } from "./gateway-thread.ts";

const LOG_BATCH_LINES = 256;
/** Lines that the main thread has yet to take. Further ones are dropped and counted. */
const MAX_PENDING_LINES = 16_384;

/** A plan as it crosses to a Worker, which configures each policy again from its source. */
export interface SentPlan extends Omit<GatewayPlan, "policies"> {
  policies: Omit<PlannedPolicy, "policy">[];
}

/** What a gateway Worker asks of the main thread. */
export interface MainThread extends PolicyStores {
  log(records: LogRecord[], dropped: number): void;
  /** The main thread calls `linkLost` if the guest's Worker dies. */
  attach(request: LinkRequest): void;
  detach(id: string): void;
  kill(id: string, cause: string): void;
  sendTallies(tallies: Tally[]): void;
}

export interface WorkerSetup {
  place: ThreadPlace;
  clockEpoch: number;
  isInFleet: boolean;
}

/** The inside of each gateway thread but the first. */
export class GatewayWorker {
  private readonly services: ThreadServices;
  private readonly plans = new Serial();
  private readonly links = new Map<string, (cause: string) => void>();
  private readonly lines = new Outbox<LogRecord>(LOG_BATCH_LINES, (records) => this.sendLines(records));
  /** By the ID of their source. */
  private policies = new Map<string, Policy>();
  private thread: GatewayThread | undefined;
  private level: LogLevel = "info";
  private pendingLines = 0;
  private droppedLines = 0;
  private lastLines: Promise<unknown> | undefined;

  constructor(
    { place, clockEpoch, isInFleet }: WorkerSetup,
    private readonly main: Remote<MainThread>,
  ) {
    alignClock(clockEpoch);
    const broker: WorkerBroker = {
      attach: (request, onLost) => {
        this.links.set(request.id, onLost);
        void main.attach(transfer(request, [request.port]));
      },
      detach: (id) => void (this.links.delete(id) && main.detach(id)),
      kill: (id, cause) => void main.kill(id, cause),
    };
    this.services = {
      place,
      broker,
      log: new Logger((record) => this.log(record)),
      stores: { claim: (claim) => main.claim(claim), maskingKey: () => main.maskingKey() },
      // The main thread adds what other members have counted, to counters that this thread shares.
      fleet: isInFleet ? { send: (tallies) => void main.sendTallies(tallies), receivers: new Map() } : undefined,
    };
  }

  apply(sent: SentPlan): Promise<void> {
    return this.plans.run(async () => {
      const plan = { ...sent, policies: await this.configure(sent) };
      this.level = plan.config.log.level;
      if (this.thread) this.thread.apply(plan);
      else this.thread = new GatewayThread(this.services, plan);
    });
  }

  async listen(addresses: Addresses, setting: string): Promise<void> {
    await this.plans.run(() => this.thread?.listen(addresses, setting));
  }

  statistics(): Statistics | undefined {
    return this.thread?.statistics();
  }

  linkLost(id: string, cause: string): void {
    this.links.get(id)?.(cause);
  }

  async drain(): Promise<void> {
    await this.plans.run(() => this.thread?.drain());
    this.lines.flush();
    await this.lastLines;
  }

  private async configure({ policies, config }: SentPlan): Promise<PlannedPolicy[]> {
    const earlier = this.policies;
    this.policies = new Map();
    return Array.fromAsync(policies, async (planned) => {
      const { id } = planned.source;
      const policy = earlier.get(id) ?? (await (await import("../policies/source.ts")).configureAgain(planned, config));
      this.policies.set(id, policy);
      return { ...planned, policy };
    });
  }

  private log(record: LogRecord): void {
    if (!isLogged(record.level, this.level)) return;
    if (this.pendingLines >= MAX_PENDING_LINES) return void this.droppedLines++;
    this.pendingLines++;
    this.lines.post(record);
  }

  private sendLines(records: LogRecord[]): void {
    this.lastLines = this.main.log(records, this.droppedLines).then(() => {
      this.pendingLines -= records.length;
    });
    this.droppedLines = 0;
  }
}
