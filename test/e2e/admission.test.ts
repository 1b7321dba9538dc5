import { afterEach, describe, expect, test } from "bun:test";
import { once } from "node:events";
import { readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { Channel } from "../../src/fleet/cluster/channel.ts";
import { systemScheduler } from "../../src/fleet/cluster/environment.ts";
import { generateKey, Libp2pTransport } from "../../src/fleet/cluster/libp2p/transport.ts";
import { decodeMessage, encodeMessage, frameSchema } from "../../src/fleet/cluster/protocol.ts";
import { decodeToken, encodeToken } from "../../src/fleet/cluster/token.ts";
import { encodePlasma } from "../../src/stores/plasma-codec.ts";
import { fleetBench } from "../support/fleet.ts";
import { connect, freePort, HANDSHAKE, request } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const fleet = fleetBench(bench);
const transports = [];
afterEach(() => Promise.all([fleet.stopAll(), ...transports.splice(0).map((transport) => transport.close())]));

const fleetFile = ({ folder }) => readFileSync(join(folder, "data/fleet.json"), "utf8");
const failure = (words) => ({ code: 1, stdout: "", stderr: expect.stringContaining(words) });

async function transportWith(key, listen) {
  const transport = await Libp2pTransport.open(key ?? (await generateKey()), listen);
  transports.push(transport);
  return transport;
}

describe("the admin API", () => {
  test("needs its token, which only the node's user can read", async () => {
    const node = await bench.serve({ hello: { module: sayer("x") } }, { name: "main" }, { node: { name: "solo" } });
    const path = join(node.folder, "data/admin.token");
    const token = readFileSync(path, "utf8").trim();
    expect(statSync(path).mode & 0o777).toBe(0o600);
    for (const headers of [{}, { authorization: "Bearer wrong" }, { authorization: token }]) {
      for (const route of ["status", "unknown"])
        expect((await request(node.admin, `/v1/${route}`, { headers })).status).toBe(401);
    }

    const elsewhere = (EDGED_TOKEN) =>
      bench.command(bench.folder(), ["status", "--json", "--admin", node.admin], { env: { EDGED_TOKEN } });
    expect(JSON.parse((await elsewhere(token)).stdout)).toMatchObject({
      node: { name: "solo" },
      members: [{ name: "solo", state: "alive" }],
      flares: [{ site: "main", name: "hello", running: false }],
    });
    expect(await elsewhere("wrong")).toEqual(failure("token is missing or wrong"));
    expect((await bench.command(node.folder, ["status"])).stdout).toMatch(/^solo +alive/m);
    expect(await bench.command(node.folder, ["token"])).toEqual(failure("has no cluster section"));
    await node.stop();
    expect(await bench.command(node.folder, ["status"])).toEqual(failure("is the node running?"));
    expect(node.stdout).not.toContain(token);
  });

  test("refuses malformed input", async () => {
    const a = await fleet.started("a");
    for (const input of [{ ttl_ms: -1 }, { ttl: "1h" }, "text"])
      expect((await a.api("invitations", input)).status).toBe(400);
    expect((await a.api("join", { token: "x".repeat(100_000) })).status).toBe(413);
  });
});

test("a busy cluster port is named", async () => {
  const a = await fleet.started("a");
  const folder = bench.folder({ "node.yaml": nodeYaml({ cluster: { listen: a.config.cluster.listen } }) });
  expect(await bench.command(folder, ["run"])).toEqual(failure("(cluster.listen): the port is in use"));
});

test("a node joins whether or not it is running, and finds the fleet again from a new address", async () => {
  const [a, b, c] = await Promise.all([fleet.started("a"), fleet.started("b"), fleet.add("c")]);
  const { stdout } = await a.edged("token");
  expect(stdout).toMatch(/^\S+\n$/);
  expect((await b.edged("join", stdout.trim())).code).toBe(0);
  expect((await c.edged("join", await b.token())).code).toBe(0);
  await fleet.whole([a, b, await c.start()]);
  expect(await b.edged("join", await a.token())).toMatchObject({ code: 0, stderr: expect.stringContaining("already") });

  await Promise.all([b.daemon.stop("SIGKILL"), c.daemon.stop()]);
  await (await fleet.move(c)).start();
  await fleet.whole([a, c]);
  await a.sees({ b: "dead" });
  expect(a.daemon.stdout + fleetFile(a)).not.toContain(stdout.trim().slice(-30));
});

test("a token that cannot be used says why, and changes nothing", async () => {
  const [a, b, c] = await Promise.all(["a", "b", "c"].map((name) => fleet.started(name)));
  const [used, expired, good] = [await a.token(), await a.token(1), await a.token()];
  await b.api("join", { token: used });
  const altered = (change) => encodeToken({ ...decodeToken(good), ...change });
  const newer = await transportWith(undefined, "127.0.0.1:0");
  newer.listen(
    (pipe) => {
      const answer = (frame) =>
        encodeMessage({ ...decodeMessage(frameSchema, frame), kind: "answer", body: { protocol: 2 } });
      pipe.listen(
        (frame) => pipe.send(answer(frame)),
        () => undefined,
      );
    },
    () => undefined,
  );

  const before = fleetFile(c);
  for (const [token, words] of [
    ["nonsense", "that is not a token"],
    [good.slice(0, -5), "truncated"],
    [good.replace("edged1", "edged2"), "from a newer edged"],
    [used, "already been used"],
    [expired, "has expired"],
    [altered({ secret: Buffer.alloc(16) }), "the token is wrong"],
    [altered({ address: `127.0.0.1:${await freePort()}` }), "cannot reach the node at"],
    [altered({ address: b.daemon.cluster }), "another node than the expected one"],
    [altered({ peer: newer.id, address: `127.0.0.1:${newer.port}` }), "version 2 of the peer protocol"],
    [await c.token(), "this node's own"],
  ]) {
    expect(await c.edged("join", token)).toEqual(failure(words));
  }
  expect({ ...JSON.parse(fleetFile(c)), invitations: [] }).toEqual(JSON.parse(before));
  expect(await b.edged("join", await c.token())).toEqual(failure('run "edged leave" first'));
  expect([await a.view(), await c.view()]).toEqual([{ a: "alive", b: "alive" }, { c: "alive" }]);
  expect((await c.edged("join", good)).code).toBe(0);
});

test("one token admits one of two nodes that race for it", async () => {
  const [a, ...rivals] = await Promise.all(["a", "b", "c"].map((name) => fleet.started(name)));
  const token = await a.token();
  const responses = await Promise.all(rivals.map((node) => node.api("join", { token })));
  expect(responses.map(({ status }) => status).sort()).toEqual([200, 409]);
});

test("a live member's name is refused, and a dead member's is taken over", async () => {
  const [[a, b], namesake] = await Promise.all([fleet.form("a", "b"), fleet.started("b")]);
  const token = await a.token();
  expect(await namesake.edged("join", token)).toEqual(failure("a live member is already named b"));

  await b.daemon.stop();
  b.name = "a";
  await (await b.start()).daemon.logged("a live member is already named a");
  await b.daemon.stop();
  await a.sees({ b: "dead" });
  expect((await namesake.edged("join", token)).code).toBe(0);
  await fleet.whole([a, namesake]);
  expect((await a.api("status")).json().members).toHaveLength(2);
});

test("a node that leaves keeps its data, and can come back", async () => {
  const [a, b] = await fleet.form("a", "b");
  await a.guest.one("plasma_increment", "n", 1);
  await b.reads("n", 1n);
  expect((await b.edged("leave")).code).toBe(0);
  await a.sees({ b: "left" });
  expect([await b.view(), await b.guest.totals([["plasma_increment", "n", 1]])]).toEqual([{ b: "alive" }, [2n]]);
  expect(await b.edged("leave")).toEqual(failure("in no fleet"));
  await b.join(a);
  await a.reads("n", 2n);
});

/** Tries everything that a member could, with `key` and without waiting to be admitted. */
async function intrude(key, target) {
  const { peer, address, fleet: fleetId } = decodeToken(await target.token());
  const transport = await transportWith(key);
  const overheard = [];
  transport.listen(
    () => undefined,
    (message) => overheard.push(message),
  );
  const channel = new Channel(await transport.dial(peer, address), systemScheduler);
  channel.pipe.admit();
  const member = {
    id: transport.id,
    name: "x",
    address: null,
    number: 1,
    removed: null,
    incarnation: 1,
    run: 1,
    links: [],
  };
  const voucher = { by: peer, signature: await transport.sign(`edged admits ${transport.id} to ${fleetId}`) };
  const answers = await Promise.allSettled([
    channel.ask("hello", { fleet: fleetId, member, voucher, lineage: [voucher], seen: null, collected: 0 }),
    channel.ask("records", { prefixes: [""], have: new Uint8Array(0), after: "" }),
    channel.ask("pull", { route: [], site: "*", keys: ["k"] }),
    channel.ask("members", { known: [] }),
    channel.ask("announce", { members: [member] }),
  ]);
  const register = { time: Date.now() * 1000, replica: "0".repeat(16), value: Buffer.from("v") };
  const forged = encodeMessage({ from: peer, deltas: [["p/*/forged", encodePlasma({ register, shares: [] })]] });
  // Long enough for a gossip mesh to form, as it does between members.
  for (let round = 0; round < 15; round++) {
    transport.publish(forged);
    await target.guest.one("plasma_set", "private", String(round));
    await Bun.sleep(100);
  }
  const refusals = answers.map(({ reason }) => reason?.code);
  return { refusals, overheard: overheard.length, forged: await target.guest.one("plasma_get", "forged") };
}

test("an evicted node, and one never admitted, can neither read nor write", async () => {
  const [a, b, c] = await fleet.form("a", "b", "c");
  const { key } = JSON.parse(fleetFile(c));
  await c.daemon.stop();
  const refused = (code) => ({ refusals: [code, ...Array(4).fill("unsupported")], overheard: 0, forged: null });
  expect(await intrude(undefined, a)).toEqual(refused("unvouched"));

  expect(await a.edged("evict", "nobody")).toEqual(failure("no member nobody"));
  expect(await a.edged("evict", "a")).toEqual(failure('use "edged leave"'));
  expect((await a.edged("evict", "c")).code).toBe(0);
  await b.sees({ c: "left" });
  await b.daemon.stop();
  await b.start();
  expect(await intrude(key, b)).toEqual(refused("removed"));

  await (await c.start()).daemon.logged("this node was evicted");
  await until(async () => Object.keys(await c.view()).length === 1);
  expect([await c.guest.one("plasma_get", "private"), await c.guest.one("spark_pull", "a", ["k"])]).toEqual([null, -5]);

  // The same attempts do get through with a member's key, so the refusals above are the node's doing.
  await b.daemon.stop();
  const control = await intrude(JSON.parse(fleetFile(b)).key, a);
  expect([control.refusals[0], control.overheard > 0, control.forged]).toEqual([undefined, true, "v"]);
});

test("evicting a connected node cuts it off at once", async () => {
  const [a, b] = await fleet.form("a", "b");
  await a.api("evict", { node: "b" });
  await a.guest.one("plasma_set", "after", "v");
  await b.daemon.logged("this node was evicted");
  expect([await b.guest.one("plasma_get", "after"), (await a.view()).b]).toEqual([null, "left"]);
});

test("noise on the cluster port, and a peer of a newer protocol, have no effect", async () => {
  const [a, b] = await fleet.form("a", "b");
  const binary = Buffer.from(Array.from({ length: 5000 }, (_, index) => index * 31));
  const frame = Buffer.concat([Buffer.from([0x82, 0xfe, 0x13, 0x88, 0, 0, 0, 0]), binary]);
  const handshake = Buffer.from(`GET / HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  for (const noise of [
    "",
    "x",
    binary,
    "GET / HTTP/1.1\r\nHost: a\r\n\r\n",
    handshake,
    Buffer.concat([handshake, frame]),
    Buffer.concat([handshake, binary]),
  ]) {
    for (const ending of ["end", "resetAndDestroy"]) {
      const socket = connect(`http://${a.config.cluster.listen}`).resume();
      await once(socket, "connect");
      socket.write(noise);
      await Bun.sleep(20);
      socket[ending]();
    }
  }

  const { peer, address } = decodeToken(await a.token());
  const pipe = await (await transportWith()).dial(peer, address);
  const answer = new Promise((done) => pipe.listen(done, () => undefined));
  pipe.send(encodeMessage({ kind: "request", id: 1, type: "hello", body: { protocol: 2 } }));
  expect(decodeMessage(frameSchema, await answer).body.code).toBe("newer-protocol");

  await a.guest.one("plasma_set", "k", "v");
  await b.reads("k", "v");
  expect([a.daemon.logs.filter(({ level }) => level === "error"), a.daemon.stderr]).toEqual([[], ""]);
});
