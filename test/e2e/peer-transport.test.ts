import { afterEach, expect, test } from "bun:test";
import { once } from "node:events";
import { connect, createServer } from "node:net";
import { Channel } from "../../src/fleet/cluster/channel.ts";
import { systemScheduler } from "../../src/fleet/cluster/environment.ts";
import { generateKey, Libp2pTransport } from "../../src/fleet/cluster/libp2p/transport.ts";
import { until } from "../support/wait.ts";

const MIB = 1024 * 1024;
const cleanups = [];
afterEach(() => Promise.all(cleanups.splice(0).map((cleanup) => cleanup())));

/** A transport that notes its pipes and the gossip that it hears. */
async function peer({ admits = true } = {}) {
  const transport = await Libp2pTransport.open(await generateKey(), "127.0.0.1:0");
  cleanups.push(() => transport.close());
  const self = { transport, port: transport.port, pipes: [], heard: [] };
  self.take = (pipe) => {
    self.pipes.push(pipe);
    if (admits) pipe.admit();
    return pipe;
  };
  self.dial = async (other, { port } = other) =>
    self.take(await transport.dial(other.transport.id, `127.0.0.1:${port}`));
  transport.listen(self.take, (message) => self.heard.push(message.length));
  return self;
}

/** Passes bytes on until it is muted, and never passes on a close. */
async function relay({ port }) {
  const self = { muted: false, ended: new Set() };
  const server = createServer({ allowHalfOpen: true }, (dialer) => {
    const listener = connect({ host: "127.0.0.1", port, allowHalfOpen: true });
    for (const [from, to] of [
      [dialer, listener],
      [listener, dialer],
    ]) {
      from.on("data", (data) => self.muted || to.write(data));
      for (const event of ["end", "error"]) from.on(event, () => self.ended.add(from));
      cleanups.push(() => from.destroy());
    }
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  cleanups.push(() => server.close());
  return Object.assign(self, { port: server.address().port });
}

let probeBytes = 0;

/** Publishes until each has heard the other. */
function gossipFlows(a, b) {
  const size = ++probeBytes;
  return until(() => {
    for (const { transport } of [a, b]) transport.publish(new Uint8Array(size));
    return a.heard.includes(size) && b.heard.includes(size);
  });
}

async function linked(through = (other) => other) {
  const [a, b] = [await peer(), await peer()];
  const path = await through(b);
  await a.dial(b, path);
  await gossipFlows(a, b);
  return { a, b, path };
}

test("a burst of gossip past the buffer loses only its excess", async () => {
  const { a, b } = await linked();
  for (let count = 0; count < 40; count++) a.transport.publish(new Uint8Array(MIB / 2));
  await gossipFlows(a, b);
  expect(b.heard.filter((size) => size === MIB / 2).length).toBeWithin(31, 40);
});

test("a connection whose gossip breaks is closed", async () => {
  const { a, b } = await linked();
  a.transport.publish(new Uint8Array(3 * MIB));
  await until(() => [a, b].every(({ pipes }) => pipes[0].connection.status !== "open"));
});

test("the failure of a replaced connection leaves gossip on its successor alone", async () => {
  const { a, b, path } = await linked(relay);
  path.muted = true;
  await a.dial(b);
  await gossipFlows(a, b);
  for (const { pipes } of [a, b]) pipes[0].connection.abort(new Error("it is dead"));
  await gossipFlows(a, b);
  // The first round leaves before the failure is noticed.
  await gossipFlows(a, b);
});

test.each([
  ["closed", (pipe) => pipe.close()],
  ["aborted", (pipe) => pipe.connection.abort(new Error("it is dead"))],
])("a connection that is %s frees its socket though the other end is silent", async (_, end) => {
  const { a, b, path } = await linked(relay);
  path.muted = true;
  for (const { pipes } of [a, b]) end(pipes[0]);
  await until(() => path.ended.size === 2);
});

test("a dial that is not answered frees its socket", async () => {
  const [a, b] = [await peer(), await peer()];
  const path = Object.assign(await relay(b), { muted: true });
  await expect(a.dial(b, path)).rejects.toThrow("it does not answer");
  await until(() => path.ended.size > 0);
});

test("a caller that sends too much before it is admitted is cut off, even within one Yamux frame", async () => {
  const [a, b] = [await peer(), await peer({ admits: false })];
  const { connection } = await a.dial(b);
  const [accepted] = await until(() => b.pipes.length > 0 && b.pipes);
  const closed = once(accepted.connection, "close");
  const headerOfGigabyte = Buffer.from("000000000000000140000000", "hex");
  connection.muxer.send(Buffer.concat([headerOfGigabyte, Buffer.alloc(MIB / 2)]));
  expect((await closed)[0].error.message).toContain("too much");
});

test("libp2p keeps no note of those who have called", async () => {
  const { a, b } = await linked();
  for (const { transport } of [a, b]) await until(async () => (await transport.node.peerStore.all()).length === 0);
});

test("large answers past the backlog are refused, and the link lasts", async () => {
  const { a, b } = await linked();
  const [asking, serving] = [a, b].map(
    ({ pipes }) => new Channel(pipes[0], { ...systemScheduler, after: () => () => 0 }),
  );
  serving.requests = { pull: () => ({ entries: [["k", 0, new Uint8Array(7 * MIB)]] }) };
  const pull = () =>
    asking.ask("pull", { route: [], site: "s", keys: ["k"] }).then(
      () => "answered",
      (error) => error.code,
    );
  expect(new Set(await Promise.all(Array.from({ length: 8 }, pull)))).toEqual(new Set(["answered", "busy"]));
  expect(await pull()).toBe("answered");
});

test("a neighbour is heard while a large frame of its is still arriving", async () => {
  const { a, b } = await linked();
  let now = 0;
  const channel = new Channel(b.pipes[0], { ...systemScheduler, steadyMs: () => now });
  now = 1;
  const startOfMegabyte = Buffer.from("0010000000", "hex");
  a.pipes[0].stream.send(startOfMegabyte);
  await until(() => channel.heardAt === 1);
});
