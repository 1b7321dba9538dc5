/** Real nodes on loopback: how fast plasma spreads, what repair costs, and what an idle member does. */
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { NodeStatus } from "../../src/node/admin/api.ts";
import { HybridClock } from "../../src/stores/clock.ts";
import { type Database, openDatabase } from "../../src/stores/database.ts";
import { readNode } from "../../src/stores/hash-tree.ts";
import { recordKey } from "../../src/stores/keys.ts";
import { decodePlasma } from "../../src/stores/plasma-codec.ts";
import { type PlasmaChange, readValue } from "../../src/stores/plasma-record.ts";
import { StoreWriter } from "../../src/stores/writer.ts";
import { ensure, freePort, percentile, type Row, Server, timed, waitFor } from "./harness.ts";
import { writerFlare } from "./writer-flare.ts";

const WARM_UP_WRITES = 300;
const WRITES = 500;
const IDLE_SECONDS = 20;

class Member {
  /** Watching its database, unlike asking it, takes no time from the node. */
  private readonly database: Database;

  private constructor(
    readonly port: number,
    readonly server: Server,
  ) {
    this.database = openDatabase(join(server.folder, "data"), "write");
  }

  static async start(name: string): Promise<Member> {
    const flare = { module: "w.wasm", writes_plasma_kv: true, limits: { store_writes: 1000, cpu_ms: 1000 } };
    const sites = [{ domains: ["*"], flares: { flare }, routes: [{ path: "/w/*", flare: "flare" }] }];
    const port = await freePort();
    const cluster = { listen: `127.0.0.1:${port}` };
    return new Member(port, await Server.edged({ node: { name }, cluster, sites }, { "w.wasm": await writerFlare() }));
  }

  get counter(): unknown {
    this.database.resetReadTxn();
    const stored = this.database.get(recordKey("plasma", "*", "n"));
    return stored && readValue(decodePlasma(stored));
  }

  get digest(): string {
    this.database.resetReadTxn();
    return Buffer.from(readNode(this.database, "")).toString("hex");
  }

  /** Changes its plasma behind its back, so that nothing is gossiped and only repair can spread it. */
  diverge(keys: number): void {
    const change = { assign: new Uint8Array(100), add: undefined };
    const plasma = Array.from({ length: keys }, (_, index): [string, PlasmaChange] => [`differs-${index}`, change]);
    new StoreWriter(this.database, new HybridClock()).commit([{ site: "*", spark: [], plasma, idLease: 0 }]);
  }

  async call(verb: string): Promise<void> {
    const response = await fetch(`${this.server.url}/w/${verb}`);
    await response.arrayBuffer();
    ensure(response.status, 200);
  }

  async api<Result>(path: string, input?: object): Promise<Result> {
    const [url, token] = ["url", "token"].map((name) =>
      readFileSync(join(this.server.folder, `data/admin.${name}`), "utf8").trim(),
    );
    const init = {
      method: input ? "POST" : "GET",
      body: JSON.stringify(input),
      headers: { authorization: `Bearer ${token}` },
    };
    const response = await fetch(`${url}/v1/${path}`, init);
    ensure(response.ok, true);
    return response.json();
  }

  async join(inviter: Member): Promise<void> {
    await this.api("join", { token: (await inviter.api<{ token: string }>("invitations", {})).token });
  }

  async count(state: string): Promise<number> {
    return (await this.api<NodeStatus>("status")).members.filter((member) => member.state === state).length;
  }
}

/** TCP payload on the cluster's open connections, with WebSocket, Noise and Yamux framing. */
function sentPerNode(members: Member[]): number {
  const ports = members.map(({ port }) => `sport = :${port}`).join(" or ");
  const sockets = execFileSync("ss", ["-tinH", ports], { encoding: "utf8" });
  const counts = Array.from(sockets.matchAll(/bytes_(?:sent|received):(\d+)/g), ([, bytes]) => Number(bytes));
  return counts.reduce((sum, bytes) => sum + bytes, 0) / members.length;
}

function everywhere(
  members: Member[],
  what: string,
  test: (member: Member) => unknown,
  intervalMs: number,
): Promise<void> {
  return waitFor(what, async () => (await Promise.all(members.map(test))).every(Boolean), intervalMs);
}

function converged(members: Member[]): Promise<void> {
  return waitFor("convergence", async () => new Set(members.map(({ digest }) => digest)).size === 1, 20);
}

async function visibility(members: Member[]): Promise<Row> {
  const samples: number[] = [];
  for (let write = 1; write <= WARM_UP_WRITES + WRITES; write++) {
    const writer = members[write % members.length] as Member;
    const elapsed = await timed(async () => {
      await writer.call("i");
      await everywhere(members, "a write", ({ counter }) => counter === BigInt(write), 1);
    });
    if (write > WARM_UP_WRITES) samples.push(elapsed);
    await Bun.sleep(20);
  }
  const [p50, p99] = [0.5, 0.99].map((fraction) => percentile(samples, fraction).toFixed(0));
  return ["From sending a write until it is committed on every node", `p50 ${p50} ms, p99 ${p99} ms`];
}

async function idle(members: Member[]): Promise<Row> {
  const total = (read: (member: Member) => number): number => members.reduce((sum, member) => sum + read(member), 0);
  const measure = (): number[] => [total(({ server }) => server.cpuMs()) / members.length, sentPerNode(members)];
  await Bun.sleep(10_000);
  const before = measure();
  await Bun.sleep(IDLE_SECONDS * 1000);
  const [cpuMs = 0, bytes = 0] = measure().map((after, i) => (after - (before[i] ?? 0)) / IDLE_SECONDS);
  const memory = total(({ server }) => server.memoryMb("VmRSS")) / members.length;
  return [
    "An idle node",
    `${(cpuMs / 10).toFixed(1)}% of a core, ${bytes.toFixed(0)} bytes/s sent, ${memory.toFixed(0)} MB`,
  ];
}

async function catchingUp(members: Member[]): Promise<Row[]> {
  const [first] = members as [Member];
  for (let batch = 0; batch < 100; batch++) await first.call("f");
  await converged(members);
  const newcomer = await Member.start("newcomer");
  members.push(newcomer);
  const joinMs = await timed(() => newcomer.join(first).then(() => converged(members)));

  await Bun.sleep(15_000);
  const before = sentPerNode(members);
  first.diverge(10);
  const repairMs = await timed(() => converged(members));
  const repair = `${((sentPerNode(members) - before) / 1000).toFixed(0)} KB a node, ${(repairMs / 1000).toFixed(1)} s`;
  return [
    ["A new node takes 100,000 keys of 100 bytes, from `join`", `${(joinMs / 1000).toFixed(1)} s`],
    ["Repair of 10 keys among them on every node, heartbeats included", repair],
  ];
}

async function noticing(members: Member[]): Promise<Row[]> {
  const rows: Row[] = [];
  for (const [signal, what] of [
    ["SIGKILL", "A killed node"],
    ["SIGSTOP", "A node that falls silent"],
  ] as const) {
    await everywhere(members, "the fleet", async (member) => (await member.count("alive")) === members.length, 200);
    process.kill((members.pop() as Member).server.pid, signal);
    const dead = rows.length + 1;
    const elapsed = await timed(() =>
      everywhere(members, "a verdict", async (m) => (await m.count("dead")) === dead, 200),
    );
    rows.push([`${what} is dead everywhere after`, `${(elapsed / 1000).toFixed(1)} s`]);
  }
  return rows;
}

export async function fleet(size: number): Promise<Row[]> {
  if (!Bun.which("ss")) throw new Error("this benchmark needs ss: apt-get install iproute2");
  const members = [await Member.start("node-0")];
  while (members.length < size) {
    const member = await Member.start(`node-${members.length}`);
    await member.join(members[0] as Member);
    members.push(member);
  }
  await everywhere(members, "the fleet", async (member) => (await member.count("alive")) === size, 200);
  await Bun.sleep(10_000);
  const rows = [await visibility(members), await idle(members), ...(await catchingUp(members))];
  const all = [...members];
  rows.push(...(await noticing(members)));
  await Promise.all(all.map(({ server }) => server[Symbol.asyncDispose]()));
  return rows;
}
