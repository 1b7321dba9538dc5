/** Nodes that run the real fleet code and the real store, on virtual time and a simulated network. */
import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { open } from "lmdb";
import { Logger, type LogRecord } from "../../src/base/telemetry/log.ts";
import type { Scheduler } from "../../src/fleet/cluster/environment.ts";
import { Fleet } from "../../src/fleet/cluster/fleet.ts";
import { type FleetState, newFleetState } from "../../src/fleet/cluster/fleet-file.ts";
import { requestAdmission } from "../../src/fleet/cluster/join.ts";
import { decodeToken } from "../../src/fleet/cluster/token.ts";
import { HybridClock } from "../../src/stores/clock.ts";
import type { Database } from "../../src/stores/database.ts";
import { recordKey } from "../../src/stores/keys.ts";
import { decodePlasma } from "../../src/stores/plasma-codec.ts";
import { type PlasmaChange, type PlasmaValue, readValue } from "../../src/stores/plasma-record.ts";
import { StoreWriter } from "../../src/stores/writer.ts";
import { Network, SimulatedTransport } from "./network.ts";
import { World } from "./world.ts";

const START_MS = 1_800_000_000_000;
const SITE = "site";

interface Process {
  fleet: Fleet;
  transport: SimulatedTransport;
  writer: StoreWriter;
}

export class SimulatedNode {
  readonly logs: LogRecord[] = [];
  readonly database: Database;
  /** What is on its disk. Its key doubles as its identity. */
  state: FleetState;
  address: string;
  skewMs = 0;
  number = 0;
  /** Why it stopped by itself. */
  fate: "evicted" | "twin" | undefined;
  private process: Process | undefined;

  constructor(
    private readonly simulation: Simulation,
    readonly name: string,
    folder: string,
  ) {
    this.address = `${simulation.unique()}:1`;
    this.state = { ...newFleetState(simulation.unique()), number: simulation.world.between(0, 1023) };
    // Only the disk is left out: a simulated crash loses nothing that was committed.
    this.database = open({ path: folder, noSubdir: false, encoding: "binary", noSync: true, mapSize: 2 ** 28 });
  }

  get running(): boolean {
    return this.process !== undefined;
  }

  get up(): Process {
    if (!this.process) throw new Error(`${this.name} is not running`);
    return this.process;
  }

  async start(): Promise<this> {
    const { simulation, database } = this;
    const transport = new SimulatedTransport(simulation.network, this.state.key, this.address);
    const scheduler = this.schedulerOf(transport);
    const writer = new StoreWriter(database, new HybridClock(scheduler.wallMs, simulation.unique()));
    const stopAs = (fate: SimulatedNode["fate"]) => (): void => {
      this.fate = fate;
      scheduler.after(0, () => this.kill(true));
    };
    const context = {
      name: this.name,
      address: this.address,
      state: structuredClone(this.state),
      transport,
      scheduler,
      log: new Logger((record) => this.logs.push(record)),
      onTallies: () => undefined,
      offers: { blob: async () => null, serving: async () => ({ revision: "", site: "", notes: [] }) },
      save: async (state: FleetState): Promise<void> => {
        if (transport.alive) this.state = structuredClone(state);
      },
      setNodeNumber: (number: number): void => {
        this.number = number;
      },
      onEvicted: stopAs("evicted"),
      onTwin: stopAs("twin"),
    };
    const fleet = new Fleet(context, {
      database,
      absorb: async (entries) => writer.absorb(entries),
      forgetBefore: async (timeMs, from) => writer.forgetBefore(timeMs, from),
      yieldCatalog: async () => writer.yieldCatalog(),
    });
    this.process = { fleet, transport, writer };
    await fleet.start();
    return this;
  }

  kill(reset: boolean): void {
    this.process?.transport.kill(reset);
    this.process = undefined;
  }

  /** Gets admitted while it is not running. */
  async join(inviter: SimulatedNode): Promise<void> {
    const { token } = await inviter.up.fleet.admission.invite(60_000);
    const key = this.simulation.unique();
    const dialer = new SimulatedTransport(this.simulation.network, key, this.address);
    const { name, address, state: current } = this;
    const applicant = { name, address, current, key, dialer, scheduler: this.schedulerOf(dialer) };
    this.state = await this.simulation.world.settle(requestAdmission(decodeToken(token), applicant));
  }

  write(changes: Record<string, Partial<PlasmaChange>>): void {
    const plasma = Object.entries(changes) as [string, PlasmaChange][];
    this.up.fleet.deltas.send(this.up.writer.commit([{ site: SITE, spark: [], plasma, idLease: 0 }]));
  }

  read(key: string): PlasmaValue {
    const stored = this.database.get(recordKey("plasma", SITE, key));
    return stored ? readValue(decodePlasma(stored)) : null;
  }

  stateOf(other: SimulatedNode): string | undefined {
    return this.up.fleet.status().find(({ id }) => id === other.state.key)?.state;
  }

  private schedulerOf(transport: SimulatedTransport): Scheduler {
    const { simulation } = this;
    return {
      wallMs: () => START_MS + simulation.world.now + simulation.skippedMs + this.skewMs,
      steadyMs: () => simulation.world.now,
      after: (delayMs, task) => simulation.world.after(delayMs, () => transport.whenRunning(task)),
    };
  }
}

export class Simulation implements AsyncDisposable {
  readonly world: World;
  readonly network: Network;
  readonly nodes: SimulatedNode[] = [];
  /** Added to every wall clock, to pass days without simulating them. */
  skippedMs = 0;
  private readonly folder = mkdtempSync(join(tmpdir(), "edged-simulation-"));
  private serial = 0;

  constructor(seed: number) {
    this.world = new World(seed * 7919 + 1);
    this.network = new Network(this.world);
  }

  /** A fleet in which each node was invited by a random earlier one, and which has settled. */
  static async ofSize(size: number, seed = 1): Promise<Simulation> {
    const simulation = new Simulation(seed);
    await simulation.add().start();
    while (simulation.nodes.length < size) {
      const inviter = simulation.world.pick(simulation.nodes);
      const node = simulation.add();
      await node.join(inviter);
      await node.start();
    }
    await simulation.world.until(() => simulation.allAlive(), 60_000);
    await simulation.world.run(25_000);
    return simulation;
  }

  /** Sixteen hexadecimal digits that differ with the seed. */
  unique(): string {
    return [this.world.between(0, 2 ** 30), ++this.serial].map((part) => part.toString(16).padStart(8, "0")).join("");
  }

  add(name = `node-${this.nodes.length}`): SimulatedNode {
    const node = new SimulatedNode(this, name, join(this.folder, String(this.nodes.length)));
    this.nodes.push(node);
    return node;
  }

  /** Whether every running node has exactly the running nodes as alive. */
  allAlive(): boolean {
    const running = this.nodes.filter((node) => node.running);
    const expected = running
      .map(({ state }) => state.key)
      .sort()
      .join();
    const aliveOn = (node: SimulatedNode): (string | null)[] =>
      node.up.fleet.status().flatMap(({ id, state }) => (state === "alive" ? [id] : []));
    return running.every((node) => aliveOn(node).sort().join() === expected);
  }

  /** Cuts `side` off from the rest. */
  partition(side: readonly SimulatedNode[]): void {
    const inside = new Set(side.map(({ address }) => address));
    this.network.isBlocked = (from, to) => inside.has(from) !== inside.has(to);
  }

  heal(): void {
    Object.assign(this.network, { loss: 0, duplication: 0, maxDelayMs: 1, isBlocked: () => false });
  }

  /** The bytes that all running nodes send while `action` runs. */
  async traffic(action: () => Promise<unknown>): Promise<number> {
    const transports = this.nodes.filter((node) => node.running).map((node) => node.up.transport);
    const sent = (): number => transports.reduce((total, { sentBytes }) => total + sentBytes, 0);
    const before = sent();
    await action();
    return sent() - before;
  }

  async [Symbol.asyncDispose](): Promise<void> {
    await Promise.all(this.nodes.map(({ database }) => database.close()));
    rmSync(this.folder, { recursive: true, force: true });
  }
}
