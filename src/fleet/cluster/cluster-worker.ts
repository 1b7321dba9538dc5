import { proxy, type Remote, wrap } from "comlink";
import { messageOf, OperatorError } from "../../base/errors.ts";
import { Serial } from "../../base/serial.ts";
import { Logger, type LogSink } from "../../base/telemetry/log.ts";
import { openDatabase } from "../../stores/database.ts";
import type { BlobKind, Offers, PullResult, Tally } from "../../stores/peers.ts";
import type { PlasmaEntry, ReplicaWriter, StoreLink } from "../../stores/protocol.ts";
import { Snowflakes } from "../../stores/snowflake.ts";
import { TWIN_REMEDY } from "./admission.ts";
import { systemScheduler } from "./environment.ts";
import { Fleet, type FleetStatistics, type MemberStatus } from "./fleet.ts";
import { type FleetState, formerFleets, newFleetState, readFleetState, writeFleetState } from "./fleet-file.ts";
import { applyToFleet } from "./join-request.ts";
import { generateKey, Libp2pTransport } from "./libp2p/transport.ts";
import { Refusal } from "./protocol.ts";
import type { MemberReport } from "./queries.ts";
import type { ReplicaStore } from "./replica.ts";
import { advertisedAddress, type ClusterSettings } from "./settings.ts";
import { decodeToken } from "./token.ts";

/** How long `join` waits for its first link, so that what is typed next already sees the fleet. */
const FIRST_LINK_MS = 3000;

interface Running {
  fleet: Fleet;
  transport: Libp2pTransport;
  state: FleetState;
  address: string | null;
}

/** The cluster Worker. It runs one `Fleet` at a time, and starts another when the node joins or leaves. */
export class ClusterWorker {
  private readonly log: Logger;
  private readonly store: ReplicaStore;
  private readonly writer: Remote<ReplicaWriter>;
  private readonly snowflakes: Snowflakes;
  private running: Running | undefined;
  /** Changes of fleet happen one at a time, and so do writes of its file. */
  private readonly changes = new Serial();
  private readonly saves = new Serial();

  constructor(
    private readonly settings: ClusterSettings,
    link: StoreLink,
    sink: LogSink,
    private readonly offers: Offers,
    private readonly onTallies: (tallies: Tally[]) => void,
  ) {
    this.log = new Logger((record) => void sink(record));
    this.snowflakes = new Snowflakes(link.snowflakes);
    this.writer = wrap<ReplicaWriter>(link.port);
    this.store = {
      database: openDatabase(link.directory, "read"),
      absorb: (entries) => this.writer.absorb(entries),
      forgetBefore: (timeMs, from) => this.writer.forgetBefore(timeMs, from),
      yieldCatalog: () => this.writer.yieldCatalog(),
    };
  }

  /** Returns the address that others can dial. */
  async start(): Promise<string | null> {
    await this.writer.subscribe(proxy((deltas: PlasmaEntry[]) => this.running?.fleet.deltas.send(deltas)));
    const stored = await readFleetState(this.settings.directory);
    await this.switchTo(stored ?? newFleetState(await generateKey()));
    if (!stored) this.log.info('there was no fleet.json, so this node is a fleet of one until "edged join"');
    return this.current.address;
  }

  async stop(): Promise<void> {
    await this.changes.run(() => this.halt());
    await this.store.database.close();
  }

  async status(): Promise<MemberStatus[]> {
    await this.changes.idle;
    return this.running?.fleet.status() ?? [];
  }

  invite(ttlMs: number): Promise<{ token: string; expires: number }> {
    return this.changes.run(() => this.current.fleet.admission.invite(ttlMs));
  }

  /** `joined` is false when the node was a working member already. */
  join(token: string): Promise<{ joined: boolean }> {
    return this.changes.run(async () => {
      const invitation = decodeToken(token);
      const { fleet, state, transport, address } = this.current;
      if (invitation.peer === transport.id) throw new OperatorError("the token is this node's own; use it on another");
      const hasInviter = (on: Fleet): boolean =>
        on.status().some((m) => m.id === invitation.peer && m.state === "alive");
      if (hasInviter(fleet)) return { joined: false };
      await this.switchTo(await applyToFleet(invitation, { name: this.settings.name, address, current: state }));
      this.log.info("joined a fleet");
      const giveUpAt = performance.now() + FIRST_LINK_MS;
      while (!hasInviter(this.current.fleet) && performance.now() < giveUpAt) {
        await new Promise((resolve) => setTimeout(resolve, 20));
      }
      return { joined: true };
    });
  }

  /** Returns how many members have confirmed. */
  leave(): Promise<{ told: number }> {
    return this.changes.run(async () => {
      const { running } = this;
      const state = running?.state ?? (await readFleetState(this.settings.directory));
      if (!state?.members.some(({ removed }) => !removed)) throw new OperatorError("this node is in no fleet");
      const told = (await running?.fleet.announceLeaving()) ?? 0;
      await this.standAlone(state);
      this.log.info("left the fleet");
      return { told };
    });
  }

  evict(node: string): Promise<{ name: string; told: number }> {
    return this.changes.run(() => this.current.fleet.evict(node));
  }

  async pull(node: string, site: string, keys: string[]): Promise<PullResult> {
    try {
      const { entries } = await this.current.fleet.queries.pull(node, site, keys);
      return { entries };
    } catch (error) {
      return { failure: messageOf(error), tooLarge: error instanceof Refusal && error.code === "too-large" };
    }
  }

  tally(tallies: Tally[]): void {
    this.running?.fleet.deltas.sendTallies(tallies);
  }

  fetchBlob(kind: BlobKind, id: string, maxBytes: number): Promise<Uint8Array | undefined> {
    return this.current.fleet.queries.fetchBlob(kind, id, maxBytes);
  }

  rollout(key: string): Promise<MemberReport[]> {
    return this.current.fleet.queries.rollout(key);
  }

  statistics(): FleetStatistics {
    return this.current.fleet.statistics();
  }

  private get current(): Running {
    if (!this.running) throw new OperatorError("this node is not taking part in its fleet; its log says why");
    return this.running;
  }

  /** Writes the state as it is when its turn comes, unless the node has moved on to another by then. */
  private save(state: FleetState, isCurrent: () => boolean): Promise<void> {
    return this.saves.run(() => (isCurrent() ? writeFleetState(this.settings.directory, state) : undefined));
  }

  private async standAlone(previous: FleetState): Promise<void> {
    const fresh = newFleetState(await generateKey());
    await this.switchTo({ ...fresh, number: previous.number, former: formerFleets(previous) });
  }

  private async switchTo(state: FleetState): Promise<void> {
    await this.halt();
    await this.save(state, () => true);
    const transport = await Libp2pTransport.open(state.key, this.settings.listen);
    // A port that the system chose stays the node's, since it has told others.
    this.settings.listen = this.settings.listen.replace(/:0$/, `:${transport.port}`);
    const address = advertisedAddress(this.settings, transport.port);
    const isCurrent = (): boolean => this.running?.state === state;
    const react = (message: string, change: () => Promise<void>) => (): void => {
      this.changes
        .run(async () => {
          if (!isCurrent()) return;
          this.log.error(message);
          await change();
        })
        .catch((error) => this.log.error(messageOf(error)));
    };
    const fleet = new Fleet(
      {
        name: this.settings.name,
        address,
        state,
        transport,
        scheduler: systemScheduler,
        log: this.log,
        offers: this.offers,
        onTallies: (tallies) => void this.onTallies(tallies),
        save: () => this.save(state, isCurrent),
        setNodeNumber: (number) => {
          this.snowflakes.nodeNumber = number;
        },
        onEvicted: react('this node was evicted or has left, and stands alone with its data until "edged join"', () =>
          this.standAlone(state),
        ),
        onTwin: react(`another running node has the same key, so this one stays out; ${TWIN_REMEDY}`, () =>
          this.halt(),
        ),
      },
      this.store,
    );
    this.running = { fleet, transport, state, address };
    await fleet.start();
  }

  private async halt(): Promise<void> {
    const { running } = this;
    running?.fleet.stop();
    await this.saves.idle;
    this.running = undefined;
    await running?.transport.close();
  }
}
