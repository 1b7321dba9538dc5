import { describe, expect, test } from "bun:test";
import { Simulation } from "../../scripts/simulation/fleet.ts";
import { under } from "../../src/stores/keys.ts";
import { TOMBSTONE_HORIZON_MS } from "../../src/stores/plasma-record.ts";

const FIRST_SEED = Number(process.env.EDGED_SEED ?? 1);
const set = (text) => ({ assign: Buffer.from(text) });
const text = (value) => value && Buffer.from(value).toString();
const contents = ({ database }) =>
  Array.from(database.getRange(under("p/")), ({ key, value }) => key + Buffer.from(value).toString("hex")).join();
const converged = (nodes) => new Set(nodes.filter(({ running }) => running).map(contents)).size === 1;
const logged = (node, words) => node.logs.find(({ message }) => message.includes(words));

test.each([FIRST_SEED, FIRST_SEED + 1])(
  "50 nodes converge after loss, reordering, duplication, partitions, crashes and clock skew (seed %d)",
  async (seed) => {
    await using simulation = await Simulation.ofSize(50, seed);
    const { world, network, nodes } = simulation;
    const totals = { a: 0n, b: 0n };
    const someNodes = () => nodes.filter(() => world.random() < 0.4);
    const faults = [
      () => simulation.partition(someNodes()),
      () => {
        const mute = new Set(someNodes().map(({ address }) => address));
        network.isBlocked = (from, to) => mute.has(from) && !mute.has(to);
      },
      () => world.pick(nodes).kill(world.random() < 0.5),
      () => nodes.find(({ running }) => !running)?.start(),
      () => world.pick(nodes.filter(({ running }) => running)).up.transport.freeze(world.between(1000, 9000)),
    ];
    for (const node of nodes) node.skewMs = world.between(-45_000, 45_000);
    Object.assign(network, { loss: 0.1, duplication: 0.1, maxDelayMs: 200 });

    for (let step = 0; step < 400; step++) {
      if (step % 25 === 0) await world.pick(faults)();
      const node = world.pick(nodes.filter(({ running }) => running));
      const [counter, add] = [world.pick(["a", "b"]), BigInt(world.between(-5, 20))];
      const contested = world.pick([set(`${step}`), { assign: null }, { add }]);
      node.write({ [counter]: { add }, [`key${world.between(0, 30)}`]: contested });
      totals[counter] += add;
      await world.run(100);
    }

    simulation.heal();
    for (const node of nodes) if (!node.running) await node.start();
    await world.until(() => simulation.allAlive() && converged(nodes), 180_000, 1000);
    for (const node of nodes) expect({ a: node.read("a"), b: node.read("b") }).toEqual(totals);
    expect(new Set(nodes.map(({ number }) => number)).size).toBe(50);
    expect(nodes.filter(({ fate }) => fate)).toEqual([]);
  },
);

test("idle traffic and links per node do not grow with the fleet", async () => {
  const perNode = [];
  for (const size of [15, 45]) {
    await using simulation = await Simulation.ofSize(size);
    perNode.push((await simulation.traffic(() => simulation.world.run(20_000))) / size);
    expect(Math.max(...simulation.nodes.map((node) => node.up.transport.pipes.size))).toBeLessThanOrEqual(9);
  }
  expect(perNode[1]).toBeLessThan(perNode[0] * 1.2);
});

describe("membership", () => {
  test.each([true, false])("a dead node is declared so everywhere, and stays so (reset: %p)", async (reset) => {
    await using simulation = await Simulation.ofSize(12);
    const [victim, ...others] = simulation.nodes;
    victim.kill(reset);
    await simulation.world.run(9500);
    for (let second = 0; second < 30; second++) {
      expect(new Set(others.map((node) => node.stateOf(victim)))).toEqual(new Set(["dead"]));
      if (second === 10) others[0].kill(true);
      if (second === 10) await others[0].start().then(() => simulation.world.run(6000));
      await simulation.world.run(1000);
    }
  });

  test("a slow node is suspected, refutes it, and neither side declares the other dead", async () => {
    await using simulation = await Simulation.ofSize(12);
    const [slow, ...others] = simulation.nodes;
    const seen = new Set();
    slow.up.transport.freeze(6000);
    for (let step = 0; step < 150; step++) {
      await simulation.world.run(100);
      for (const node of others) seen.add(`it is ${node.stateOf(slow)}`).add(`they are ${slow.stateOf(node)}`);
    }
    expect([...seen].sort()).toEqual(["it is alive", "it is suspect", "they are alive"]);
    expect(simulation.allAlive()).toBe(true);
  });

  test("nodes that die together with all their neighbours are noticed too", async () => {
    await using simulation = await Simulation.ofSize(20);
    for (const node of simulation.nodes.slice(2)) node.kill(false);
    await simulation.world.until(() => simulation.allAlive(), 90_000);
    expect(simulation.nodes[0].stateOf(simulation.nodes[1])).toBe("alive");
  });

  test("two halves that only one pair can bridge are one fleet", async () => {
    await using simulation = await Simulation.ofSize(16);
    const { nodes, network, world } = simulation;
    simulation.partition(nodes.slice(0, 8));
    await world.run(30_000);
    const [partitioned, bridge] = [network.isBlocked, [nodes[0].address, nodes[15].address]];
    network.isBlocked = (from, to) => partitioned(from, to) && !(bridge.includes(from) && bridge.includes(to));
    await world.until(() => simulation.allAlive(), 60_000);
    await world.run(60_000);
    nodes[3].write({ k: set("v") });
    await world.run(100);
    expect([simulation.allAlive(), text(nodes[12].read("k"))]).toEqual([true, "v"]);
    expect(await world.settle(nodes[3].up.fleet.queries.pull(nodes[12].name, "site", ["none"]))).toEqual({
      entries: [],
    });
  });

  test("a live member that cannot be dialled is warned of once", async () => {
    await using simulation = await Simulation.ofSize(3);
    const [a, b] = simulation.nodes;
    a.kill(true);
    simulation.network.isBlocked = (from, to) => from === a.address && to === b.address;
    await a.start();
    await simulation.world.run(120_000);
    expect(a.logs.filter(({ message }) => message.includes("check its cluster.advertise"))).toHaveLength(1);
  });

  test("a node that moved finds the fleet through a member that it has never heard of", async () => {
    await using simulation = await Simulation.ofSize(2);
    const [founder, sleeper] = simulation.nodes;
    sleeper.kill(true);
    const newcomer = simulation.add();
    await newcomer.join(founder);
    founder.kill(true);
    newcomer.address = "moved:1";
    await Promise.all([newcomer.start(), sleeper.start()]);
    await simulation.world.until(() => simulation.allAlive(), 30_000);
    expect(sleeper.stateOf(newcomer)).toBe("alive");
  });

  test("a node that slept finds the fleet when all that it knew are gone, and their invitees too", async () => {
    await using simulation = await Simulation.ofSize(2);
    const [founder, sleeper] = simulation.nodes;
    sleeper.kill(true);
    let heir = founder;
    for (let generation = 0; generation < 3; generation++) {
      const next = simulation.add();
      await next.join(heir);
      await next.start();
      heir.kill(true);
      heir = next;
    }
    await sleeper.start();
    await simulation.world.until(() => sleeper.stateOf(heir) === "alive", 30_000);
    expect(heir.stateOf(sleeper)).toBe("alive");
  });

  test("a copy of a running node's directory stays out", async () => {
    await using simulation = await Simulation.ofSize(12);
    const original = simulation.nodes[5];
    const copy = Object.assign(simulation.add(original.name), { state: original.state });
    await copy.start();
    await simulation.world.run(60_000);
    expect(copy.fate ?? logged(copy, "same key")?.level).toBeOneOf(["twin", "error"]);
    expect(original.fate).toBeUndefined();
    copy.kill(true);
    await simulation.world.until(() => simulation.allAlive(), 30_000);
  });

  test("nodes admitted with one number on two sides of a partition end up with two", async () => {
    await using simulation = await Simulation.ofSize(2);
    const [left, right, a, b] = [...simulation.nodes, simulation.add(), simulation.add()];
    simulation.partition([left, a]);
    b.state.number = a.state.number;
    for (const [node, inviter] of [
      [a, left],
      [b, right],
    ])
      await node.join(inviter).then(() => node.start());
    expect(a.number).toBe(b.number);
    simulation.heal();
    await simulation.world.until(() => simulation.allAlive(), 60_000);
    expect(new Set(simulation.nodes.map(({ number }) => number)).size).toBe(4);
  });

  test("a node that was evicted while cut off gets nothing in or out when it returns", async () => {
    await using simulation = await Simulation.ofSize(6);
    const [outcast, judge, ...rest] = simulation.nodes;
    simulation.partition([outcast]);
    await simulation.world.run(15_000);
    await simulation.world.settle(judge.up.fleet.evict(outcast.name));
    outcast.write({ theirs: set("v") });
    judge.write({ ours: set("v") });
    simulation.heal();
    await simulation.world.run(40_000);
    expect([outcast.fate, outcast.read("ours"), rest[0].read("theirs")]).toEqual(["evicted", null, null]);
  });
});

describe("repair", () => {
  const many = (count) => Object.fromEntries(Array.from({ length: count }, (_, index) => [`key${index}`, set("v")]));

  test("costs what differs, not what is stored", async () => {
    await using simulation = await Simulation.ofSize(2);
    const { world, nodes } = simulation;
    nodes[0].write(many(20_000));
    await world.until(() => converged(nodes), 30_000, 1000);
    simulation.partition([nodes[0]]);
    for (let index = 0; index < 10; index++) nodes[0].write({ [`key${index}`]: set("changed") });
    await world.run(200);
    simulation.heal();
    expect(await simulation.traffic(() => world.until(() => converged(nodes), 30_000, 1000))).toBeLessThan(20_000);
  });

  test("goes on where it was cut off", async () => {
    await using simulation = await Simulation.ofSize(1);
    const { world, nodes } = simulation;
    nodes[0].write(many(30_000));
    const newcomer = simulation.add();
    await newcomer.join(nodes[0]);
    await newcomer.start();
    const first = await simulation.traffic(() =>
      world.until(() => newcomer.database.getKeysCount(under("p/")) > 15_000, 30_000, 1),
    );
    newcomer.kill(true);
    await newcomer.start();
    expect(await simulation.traffic(() => world.until(() => converged(nodes), 60_000, 1000))).toBeLessThan(first);
  });
});

test("a write from a clock far ahead is held back until its time, and the member is named", async () => {
  await using simulation = await Simulation.ofSize(3);
  const [hasty, sober] = simulation.nodes;
  hasty.skewMs = 3_600_000;
  hasty.write({ early: set("v") });
  await simulation.world.run(5000);
  expect([sober.read("early"), logged(sober, "from the future").fields.member]).toEqual([null, hasty.name]);

  hasty.skewMs = 0;
  hasty.write({ corrected: set("v") });
  await simulation.world.run(100);
  expect(text(sober.read("corrected"))).toBe("v");
  simulation.skippedMs += 3_600_000;
  await simulation.world.until(() => converged(simulation.nodes), 60_000);
});

describe("past the tombstone horizon", () => {
  /** The last node is off while the others delete a key, and then for `awayMs` more. */
  async function afterAbsence(awayMs) {
    const simulation = await Simulation.ofSize(3);
    const [stayer, other, absent] = simulation.nodes;
    stayer.write({ deleted: set("old"), counted: { add: 5n }, kept: set("old") });
    await simulation.world.run(1000);
    simulation.partition([absent]);
    await simulation.world.run(15_000);
    stayer.write({ deleted: { assign: null }, counted: { assign: null } });
    await simulation.world.run(1000);
    simulation.skippedMs += awayMs;
    for (const node of [stayer, other]) node.up.writer.removeExpired();
    absent.write({ recent: set("new") });
    simulation.heal();
    await simulation.world.run(40_000);
    return simulation;
  }
  const view = (node) => ["deleted", "counted", "kept", "recent"].map((key) => text(node.read(key)));

  test("a node that returns just in time needs no help", async () => {
    await using simulation = await afterAbsence(TOMBSTONE_HORIZON_MS - 600_000);
    for (const node of simulation.nodes) expect(view(node)).toEqual([null, null, "old", "new"]);
  });

  test("a node that returns too late is refused, and joining again resurrects nothing", async () => {
    await using simulation = await afterAbsence(TOMBSTONE_HORIZON_MS + 60_000);
    const [stayer, , absent] = simulation.nodes;
    expect(view(stayer)).toEqual([null, null, "old", null]);
    expect(logged(absent, 'run "edged join" with a new token').level).toBe("error");

    absent.kill(true);
    await absent.join(stayer);
    await absent.start();
    await simulation.world.until(() => converged(simulation.nodes), 30_000);
    for (const node of simulation.nodes) expect(view(node)).toEqual([null, null, "old", "new"]);
  });

  test("a fleet that was switched off as a whole comes back as it was", async () => {
    await using simulation = await Simulation.ofSize(3);
    const { nodes, world } = simulation;
    nodes[0].write({ deleted: { assign: null }, kept: set("old") });
    await world.run(1000);
    for (const node of nodes) node.kill(true);
    simulation.skippedMs += 2 * TOMBSTONE_HORIZON_MS;
    for (const node of nodes) expect((await node.start()).up.writer.removeExpired()).toBe(1);
    await world.until(() => simulation.allAlive(), 30_000);
    expect(text(nodes[2].read("kept"))).toBe("old");
  });

  test("members that stayed in touch all along can restart and link again", async () => {
    await using simulation = await Simulation.ofSize(2);
    const [a, b] = simulation.nodes;
    a.write({ deleted: { assign: null } });
    await simulation.world.run(1000);
    simulation.skippedMs += 2 * TOMBSTONE_HORIZON_MS;
    await simulation.world.run(11 * 60_000);
    a.up.writer.removeExpired();
    b.kill(true);
    await b.start();
    await simulation.world.until(() => simulation.allAlive(), 30_000);
    expect(logged(a, "apart for longer")).toBeUndefined();
  });
});
