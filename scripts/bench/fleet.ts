/** Real nodes on loopback: how fast plasma spreads, what repair costs, and what an idle member does. */
import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import type { NodeStatus } from "../../src/admin/status.ts";
import { type Database, openDatabase } from "../../src/stores/database.ts";
import { readNode } from "../../src/stores/hash-tree.ts";
import { recordKey } from "../../src/stores/keys.ts";
import { decodePlasma } from "../../src/stores/plasma-codec.ts";
import { readValue } from "../../src/stores/plasma-record.ts";
import { ensure, freePort, percentile, type Row, Server, timed, waitFor } from "./harness.ts";
import { writerFlare } from "./writer-flare.ts";

const WARM_UP_WRITES = 300;
const WRITES = 500;
const IDLE_SECONDS = 20;

class Member {
  /** Watching its database, unlike asking it, takes no time from the node. */
  private readonly database: Database;

  private constructor(
    readonly name: string,
    public server: Server,
  ) {
    this.database = openDatabase(join(server.folder, "data"), "read");
  }

  static async start(name: string): Promise<Member> {
    const flare = { module: "w.wasm", writes_plasma_kv: true, limits: { store_writes: 1000, cpu_ms: 1000 } };
    const sites = [{ domains: ["*"], flares: { flare }, routes: [{ path: "/w/*", flare: "flare" }] }];
    const cluster = { listen: `127.0.0.1:${await freePort()}` };
    return new Member(name, await Server.edged({ node: { name }, cluster, sites }, { "w.wasm": await writerFlare() }));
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

  /** TCP payload in both directions on the connections that it has open, with WebSocket, Noise and Yamux framing. */
  get wireBytes(): number {
    const sockets = execFileSync("ss", ["-tinpHO"], { encoding: "utf8" }).split("\n");
    const own = sockets.filter(
      (line) => line.includes(`pid=${this.server.pid},`) && !line.includes(`:${new URL(this.server.url).port} `),
    );
    return own
      .flatMap((line) => [...line.matchAll(/bytes_(?:sent|received):(\d+)/g)])
      .reduce((sum, [, n]) => sum + Number(n), 0);
  }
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
  const measure = (): number[] => [total(({ server }) => server.cpuMs()), total(({ wireBytes }) => wireBytes) / 2];
  await Bun.sleep(10_000);
  const before = measure();
  await Bun.sleep(IDLE_SECONDS * 1000);
  const [cpuMs = 0, bytes = 0] = measure().map(
    (after, i) => (after - (before[i] ?? 0)) / members.length / IDLE_SECONDS,
  );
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

  await newcomer.server[Symbol.asyncDispose]();
  await first.call("t");
  await converged(members.slice(0, -1));
  // Gossip would still offer the message to a node that came back at once.
  await Bun.sleep(6000);
  newcomer.server = await newcomer.server.restart();
  await converged(members);
  return [
    ["A new node takes 100,000 keys of 100 bytes, from `join`", `${(joinMs / 1000).toFixed(1)} s`],
    [
      "A restarted node repairs 10 keys among them, all its traffic until then",
      `${(newcomer.wireBytes / 1000).toFixed(0)} KB`,
    ],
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
