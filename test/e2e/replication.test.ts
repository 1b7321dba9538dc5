import { afterEach, expect, test } from "bun:test";
import { cpSync, rmSync } from "node:fs";
import { join } from "node:path";
import { fleetBench } from "../support/fleet.ts";
import { TARGET, workbench } from "../support/node.ts";
import { probeAt } from "../support/probe.ts";
import { repeat, until } from "../support/wait.ts";

const fleet = fleetBench(workbench());
afterEach(fleet.stopAll);
const increment = ["plasma_increment", "n", 1];

test("three nodes count exactly through a partition, a kill -9 and a restart", async () => {
  const nodes = await fleet.form("a", "b", "c");
  const [a, b, c] = nodes;
  const LANES = 4;
  let acknowledged = 0n;
  let counting = true;
  const lane = async (node) => {
    while (counting) {
      const response = await node.guest.send([increment]).catch(() => undefined);
      if (response?.status === 200) acknowledged++;
      await Bun.sleep(response ? 5 : 50);
    }
  };
  const lanes = nodes.flatMap((node) => Array.from({ length: LANES }, () => lane(node)));
  const progress = (from = acknowledged) => until(() => acknowledged > from + 200n);

  await progress();
  fleet.cut(a, b, c);
  await progress();
  expect((await b.view()).a).not.toBe("alive");
  await b.daemon.stop("SIGKILL");
  await progress();
  await b.start();
  await progress();
  counting = false;
  await Promise.all(lanes);
  expect(await a.total("n")).toBeLessThan(acknowledged);

  fleet.heal();
  const totals = () => Promise.all(nodes.map((node) => node.total("n")));
  await until(async () => new Set(await totals()).size === 1);
  expect(Number((await a.total("n")) - acknowledged)).toBeWithin(0, LANES + 1);
});

test("data from before a join merges in, across runtimes, however large", async () => {
  const [a, b] = await Promise.all([
    fleet.started("a"),
    fleet.started("b", { target: TARGET === "deno" ? "binary" : "deno" }),
  ]);
  const large = "x".repeat(65_536);
  await a.guest.texts([
    ["plasma_increment", "n", 2],
    ["plasma_set", "large", large],
  ]);
  await b.guest.texts([
    increment,
    ...Array.from({ length: 999 }, (_, index) => ["plasma_set", `k${index}`, "v".repeat(400)]),
  ]);
  await b.join(a);
  await Promise.all([a.reads("n", 3n), b.reads("n", 3n), b.reads("large", large)]);
  await until(async () => JSON.parse(await a.guest.one("plasma_list")).length === 1001);

  await b.guest.texts([
    ["plasma_delete", "n"],
    ["plasma_set", "large", large.toUpperCase()],
  ]);
  await a.reads("large", large.toUpperCase());
  expect(await a.guest.totals([increment])).toEqual([1n]);
  await b.reads("n", 1n);
  expect(await probeAt(b.daemon, "/probe", { headers: { host: "other" } }).one("plasma_list")).toBe("[]");
});

test("a node restored from an old copy neither loses new counts nor repeats old ones", async () => {
  const [a, b] = await fleet.form("a", "b");
  const [data, copy] = ["data", "copy"].map((name) => join(b.folder, name));
  await b.guest.one("plasma_increment", "n", 100);
  await b.daemon.stop();
  cpSync(data, copy, { recursive: true });
  await (await b.start()).guest.one("plasma_increment", "n", 10);
  await a.reads("n", 110n);
  await b.daemon.stop();

  rmSync(data, { recursive: true });
  cpSync(copy, data, { recursive: true });
  fleet.cut(a, b);
  expect(await (await b.start()).guest.totals([increment])).toEqual([101n]);
  fleet.heal();
  await Promise.all([a.reads("n", 111n), b.reads("n", 111n)]);
});

test("nodes that cannot reach each other directly share plasma, and spark_pull, through a third", async () => {
  const nodes = await fleet.form("a", "b", "c");
  const [a, b, c] = nodes;
  fleet.cut(a, c);
  await c.guest.texts([
    ["plasma_set", "k", "v"],
    ["spark_set", "kept", "1", 0],
    ["spark_set", "brief", "2", 500],
  ]);
  await a.reads("k", "v");
  await fleet.whole(nodes);
  expect(await a.guest.one("spark_get", "kept")).toBeNull();

  const pull = (node, guest = a.guest) => guest.one("spark_pull", node, ["kept", "brief", "absent"]);
  await until(async () => (await pull("c")) === 2);
  const [kept, brief] = await a.guest.bytes([
    ["spark_get", "kept"],
    ["spark_get", "brief"],
  ]);
  expect([kept.readUInt32LE(), kept.toString("utf8", 4), brief.toString("utf8", 4)]).toEqual([0, "1", "2"]);
  expect(brief.readUInt32LE()).toBeWithin(400, 501);
  expect([await pull("b"), await pull("nobody")]).toEqual([0, -5]);
  expect(await pull("c", probeAt(a.daemon, "/probe", { headers: { host: "other" } }))).toBe(0);

  await b.daemon.stop("SIGKILL");
  await a.sees({ b: "dead", c: "dead" });
  expect(await pull("c")).toBe(-5);
});

test("snowflake IDs are unique across the fleet, each node having its own part", async () => {
  const nodes = await fleet.form("a", "b", "c");
  const ids = (await repeat(12, 6, (index) => nodes[index % 3].guest.texts(Array(500).fill(["id_snowflake"])))).flat();
  expect(new Set(ids).size).toBe(6000);
  expect(new Set(ids.map((id) => (BigInt(id) >> 12n) & 1023n)).size).toBe(3);
});
