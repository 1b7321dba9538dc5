import { afterAll } from "bun:test";
import { once } from "node:events";
import { readdirSync, readFileSync, readlinkSync } from "node:fs";
import net from "node:net";
import { freePort } from "./http.ts";
import { launcher, nodeYaml, siteOf, writeFiles } from "./node.ts";
import { probe, probeAt } from "./probe.ts";
import { until } from "./wait.ts";

/** Whether the process `pid` holds the loopback socket that is connected from `port`. */
function ownsPort(pid, port) {
  const local = `0100007F:${port.toString(16).toUpperCase().padStart(4, "0")}`;
  const rows = readFileSync("/proc/net/tcp", "utf8")
    .split("\n")
    .map((line) => line.trim().split(/\s+/));
  const sockets = rows.filter((row) => row[1] === local).map((row) => `socket:[${row[9]}]`);
  const attempt = (read) => {
    try {
      return read();
    } catch {
      return []; // The process or the descriptor has just gone.
    }
  };
  const descriptors = attempt(() => readdirSync(`/proc/${pid}/fd`));
  return descriptors.some((fd) => sockets.includes(attempt(() => readlinkSync(`/proc/${pid}/fd/${fd}`))));
}

class Member {
  constructor(bench, name, config, target) {
    Object.assign(this, { bench, name, config, target });
    this.folder = bench.folder();
  }

  get files() {
    const { files, site } = siteOf({ probe: probe({ limits: { store_writes: 1000 } }) });
    const sites = [site, { ...site, domains: ["other"] }];
    return { ...files, "node.yaml": nodeYaml({ node: { name: this.name }, sites, ...this.config }) };
  }

  write() {
    writeFiles(this.folder, this.files);
    return this;
  }

  async start() {
    // Known before it is ready, since it dials by then and the relays must tell whose connection it is.
    this.daemon = this.bench.spawn(this.write().folder, ["run"], { command: launcher(this.target) });
    await this.daemon.ready();
    this.guest = probeAt(this.daemon, "/probe");
    return this;
  }

  edged(...args) {
    return this.bench.command(this.folder, args, { command: launcher(this.target) });
  }

  api(...args) {
    return this.daemon.api(...args);
  }

  async token(ttl_ms = 600_000) {
    return (await this.api("invitations", { ttl_ms })).json().token;
  }

  async join(inviter) {
    const response = await this.api("join", { token: await inviter.token() });
    if (response.status !== 200) throw new Error(`${this.name} cannot join: ${response.text}`);
    return this;
  }

  /** Each member's state by its name. */
  async view() {
    return Object.fromEntries((await this.api("status")).json().members.map(({ name, state }) => [name, state]));
  }

  async sees(states) {
    const matches = async () => Object.entries(await this.view()).filter(([name, state]) => states[name] === state);
    await until(
      async () => (await matches()).length === Object.keys(states).length,
      () => `${this.name} to see ${JSON.stringify(states)}`,
    );
  }

  async total(key) {
    return (await this.guest.totals([["plasma_get", key]]))[0];
  }

  reads(key, expected) {
    const read = () => (typeof expected === "bigint" ? this.total(key) : this.guest.one("plasma_get", key));
    return until(
      async () => (await read()) === expected,
      () => `${this.name} to read ${key} as ${expected}`,
    );
  }
}

/** Real nodes that reach each other through relays, so that a test can cut the way between any two. */
export function fleetBench(bench) {
  const members = [];
  const relays = [];
  const carried = new Set();
  const cuts = new Set();
  afterAll(() => {
    for (const relay of relays) relay.close();
  });

  const pair = (a, b) => [a.folder, b.folder].sort().join();

  async function relayTo(member, port) {
    const relay = net.createServer((near) => {
      const from = members.find(({ daemon }) => daemon && ownsPort(daemon.process.pid, near.remotePort));
      const way = from && pair(from, member);
      near.on("error", () => near.destroy());
      if (cuts.has(way)) return near.destroy();
      const far = net.connect(port, "127.0.0.1").on("error", () => near.destroy());
      const entry = { way, near };
      carried.add(entry);
      near.on("close", () => carried.delete(entry) && far.destroy());
      near.setNoDelay().pipe(far.setNoDelay()).pipe(near);
    });
    relays.push(relay);
    await once(relay.listen(0, "127.0.0.1"), "listening");
    return `127.0.0.1:${relay.address().port}`;
  }

  const fleet = {
    /** Gives `member` a new address. */
    async move(member) {
      const port = await freePort();
      member.config.cluster = { listen: `127.0.0.1:${port}`, advertise: await relayTo(member, port) };
      return member.write();
    },

    add(name, { target, ...config } = {}) {
      const member = new Member(bench, name, config, target);
      members.push(member);
      return fleet.move(member);
    },

    started: async (name, options) => (await fleet.add(name, options)).start(),

    /** Running nodes that have joined the first, and all see each other. */
    async form(...names) {
      const nodes = await Promise.all(names.map((name) => fleet.started(name)));
      await Promise.all(nodes.slice(1).map((node) => node.join(nodes[0])));
      await fleet.whole(nodes);
      return nodes;
    },

    whole: (nodes) =>
      Promise.all(nodes.map((node) => node.sees(Object.fromEntries(nodes.map(({ name }) => [name, "alive"]))))),

    cut(member, ...others) {
      for (const other of others) cuts.add(pair(member, other));
      for (const { way, near } of carried) if (cuts.has(way)) near.destroy();
    },

    heal: () => cuts.clear(),

    /** Ends every node, so that one test's fleet takes no time from the next. */
    stopAll: () => Promise.all(members.splice(0).map(({ daemon }) => daemon?.stop("SIGKILL"))),
  };
  return fleet;
}
