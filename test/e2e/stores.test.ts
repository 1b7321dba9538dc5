import { describe, expect, test } from "bun:test";
import { launcher, siteOf, workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { repeat, until } from "../support/wait.ts";

const bench = workbench();
const { files, site } = siteOf({
  a: probe(),
  b: probe(),
  reader: probe({ writes_spark_kv: false, writes_plasma_kv: false }),
  frugal: probe({ limits: { store_reads: 2, store_writes: 2 } }),
});
/** Room for two keys of one letter with values of 100 bytes. */
const tight = { quota_bytes: 2 * (64 + 1 + 100) };
const SITES = ["main", "other", "listed", "tight"];
const sites = SITES.map((name) => ({
  ...site,
  domains: [name],
  ...(name === "tight" && { spark: tight, plasma: tight }),
}));
const node = await bench.start({ sites }, files);
const at = (host, name = "a") => probeAt(node, `/${name}`, { headers: { host } });
const [a, b, reader, frugal] = ["a", "b", "reader", "frugal"].map((name) => at("main", name));

const BAD_KEYS = ["", "a b", "a/b", "é", "x".repeat(257), "x".repeat(5000), "__flaron:x", "__sys:x"];
const entry = (bytes) => bytes && { ttl: bytes.readUInt32LE(), value: bytes.toString("latin1", 4) };
const sparkGet = async (guest, key) => entry((await guest.bytes([["spark_get", key]]))[0]);
const HUNDRED = "x".repeat(100);

describe("spark", () => {
  test("a guest sees its own writes at once, with the seconds left", async () => {
    const results = await a.bytes([
      ["spark_set", "own", Buffer.from([0, 255]), 0],
      ["spark_get", "own"],
      ["spark_set", "own", "", 60],
      ["spark_get", "own"],
      ["spark_delete", "own"],
      ["spark_get", "own"],
    ]);
    expect(results.map((result) => result && entry(result))).toEqual([
      ...[0, { ttl: 0, value: "\0\xff" }],
      ...[0, { ttl: 60, value: "" }],
      null,
    ]);
  });

  test("another Worker sees each write as soon as it is acknowledged", async () => {
    for (let round = 0; round < 200; round++) {
      await a.one("spark_set", "relay", String(round), 0);
      expect((await sparkGet(b, "relay")).value).toBe(String(round));
    }
  });

  test("a write before a trap is visible once the trap is answered", async () => {
    for (let round = 0; round < 50; round++) {
      expect((await a.send([["spark_set", "trapped", String(round), 0], ["trap"]])).status).toBe(500);
      expect((await sparkGet(b, "trapped")).value).toBe(String(round));
    }
  });

  test("lists the site's live keys, pending writes included", async () => {
    const listed = at("listed");
    expect(await listed.one("spark_list")).toBe("[]");
    await listed.texts(["b", "gone", "Z:._-9"].map((key) => ["spark_set", key, "1", 0]));
    const results = await listed.texts([["spark_set", "a", "1", 0], ["spark_delete", "gone"], ["spark_list"]]);
    expect(results[1]).toBe('["Z:._-9","a","b"]');
  });

  test("a key expires, unless it is set again without a TTL", async () => {
    await a.texts([
      ["spark_set", "brief", "1", 1],
      ["spark_set", "saved", "1", 1],
    ]);
    await a.one("spark_set", "saved", "2", 0);
    await until(async () => (await sparkGet(a, "brief")) === null);
    expect(await a.one("spark_list")).not.toContain("brief");
    expect(await sparkGet(a, "saved")).toEqual({ ttl: 0, value: "2" });
  });

  test("the quota refuses growth, and deleting and background expiry give it back", async () => {
    const set = (key, ttl = 0) => ["spark_set", key, HUNDRED, ttl];
    expect(await at("tight").texts([set("a"), set("b"), set("c"), set("b")])).toEqual([0, 0, 4, 0]);
    expect(await at("tight", "b").texts([set("c"), ["spark_delete", "a"], set("c", 1), set("d")])).toEqual([4, 0, 4]);
    await until(async () => (await at("tight").one(...set("d"))) === 0);
    await node.logged("spark.quota_bytes");
  });

  test("each refusal has its status", async () => {
    expect(await a.one("spark_set", "k", "v", -1)).toBe(1);
    expect(await a.texts([131_072, 131_073].map((size) => ["spark_set", "big", Buffer.alloc(size), 0]))).toEqual([
      0, 2,
    ]);
    expect(await frugal.texts(Array(3).fill(["spark_set", "k", "v", 0]))).toEqual([0, 0, 3]);
    expect((await frugal.bytes(Array(3).fill(["spark_get", "k"]))).map(Boolean)).toEqual([true, true, false]);
    expect(await a.texts(BAD_KEYS.map((key) => ["spark_set", key, "v", 0]))).toEqual(BAD_KEYS.map(() => 8));
    expect(await a.one("spark_set", "x".repeat(256), "v", 0)).toBe(0);
    expect(
      await reader.texts([
        ["spark_set", "k", "w", 0],
        ["spark_delete", "k"],
      ]),
    ).toEqual([9]);
    expect((await sparkGet(reader, "k")).value).toBe("v");
    await node.logged("grant it with writes_spark_kv: true");
  });

  test("a pull is not available without peers, and allowed once", async () => {
    const pull = (keys) => ["spark_pull", "edge-2", keys];
    expect(await a.texts([pull(["a b"]), pull("{"), pull(["k"]), pull(["k"])])).toEqual([-8, -8, -5, -3]);
    expect(await reader.one(...pull(["k"]))).toBe(-9);
  });
});

describe("plasma", () => {
  test("sets, reads, lists and deletes", async () => {
    const listed = at("listed");
    expect(
      await listed.texts([
        ["plasma_set", "v", "1"],
        ["plasma_set", "w", "2"],
        ["plasma_get", "v"],
      ]),
    ).toEqual([0, 0, "1"]);
    await listed.one("plasma_increment", "n", 0);
    expect(await listed.texts([["plasma_delete", "v"], ["plasma_delete", "never"], ["plasma_list"]])).toEqual([
      0,
      0,
      '["n","w"]',
    ]);
    expect(await at("listed", "b").texts([["plasma_get", "v"], ["plasma_list"]])).toEqual([null, '["n","w"]']);
  });

  test("a counter goes both ways, reads as its total and restarts from zero after a delete", async () => {
    const steps = [
      ["plasma_increment", "n", 5],
      ["plasma_decrement", "n", 7],
      ["plasma_decrement", "n", -1],
    ];
    expect(await a.totals(steps)).toEqual([5n, -2n, -1n]);
    expect(
      await b.totals([
        ["plasma_get", "n"],
        ["plasma_delete", "n"],
        ["plasma_increment", "n", 3],
      ]),
    ).toEqual([-1n, 0, 3n]);
    expect(await a.totals([["plasma_increment", "n", 1]])).toEqual([4n]);
  });

  test("overflow, or counting on a plain value, gives no result and changes nothing", async () => {
    const max = 2n ** 63n - 1n;
    const steps = [
      ["plasma_increment", "max", max],
      ["plasma_increment", "max", 1],
      ["plasma_get", "max"],
    ];
    expect(await a.totals(steps)).toEqual([max, null, max]);
    expect(await a.totals([["plasma_decrement", "min", -max - 1n]])).toEqual([null]);
    await a.texts([
      ["plasma_increment", "plain", 1],
      ["plasma_set", "plain", "text"],
    ]);
    expect(
      await b.texts([
        ["plasma_increment", "plain", 1],
        ["plasma_get", "plain"],
      ]),
    ).toEqual([null, "text"]);
  });

  test("two Workers counting at once lose nothing", async () => {
    await repeat(2000, 32, (index) => (index % 2 ? a : b).one("plasma_increment", "shared", 1));
    expect(await reader.totals([["plasma_get", "shared"]])).toEqual([2000n]);
  });

  test("each refusal has its status", async () => {
    expect(await frugal.texts(Array(3).fill(["plasma_set", "k", "v"]))).toEqual([0, 0, 2]);
    expect(await at("tight").texts(["a", "b", "c"].map((key) => ["plasma_set", key, HUNDRED]))).toEqual([0, 0, 2]);
    expect(await a.texts([65_536, 65_537].map((size) => ["plasma_set", "big", Buffer.alloc(size)]))).toEqual([0, 3]);
    expect(await a.texts(BAD_KEYS.map((key) => ["plasma_set", key, "v"]))).toEqual(BAD_KEYS.map(() => 4));
    const writes = [
      ["plasma_set", "k", "w"],
      ["plasma_delete", "k"],
      ["plasma_increment", "fresh", 1],
    ];
    expect(await reader.texts([...writes, ["plasma_get", "k"]])).toEqual([5, 5, null, "v"]);
  });
});

test("sites do not share stores, and nor do spark and plasma", async () => {
  await a.texts([
    ["spark_set", "mine", "s", 0],
    ["plasma_set", "mine", "p"],
  ]);
  const reads = [
    ["spark_get", "mine"],
    ["plasma_get", "mine"],
  ];
  expect(await b.texts(reads)).toEqual(["\0\0\0\0s", "p"]);
  expect(await at("other").texts([...reads, ["spark_list"], ["plasma_list"]])).toEqual([null, null, "[]", "[]"]);
});

test("every acknowledged write survives kill -9 in the middle of traffic", async () => {
  const first = await bench.serve({ a: probe() });
  const acknowledged = [];
  await repeat(1500, 32, async (index) => {
    if (index === 1000) first.stop("SIGKILL");
    const steps = [
      ["spark_set", `k${index}`, "v", 0],
      ["plasma_increment", "n", 1],
    ];
    const response = await probeAt(first, "/a")
      .send(steps)
      .catch(() => undefined);
    if (response?.status === 200) acknowledged.push(`k${index}`);
  });
  await first.exited;
  const [list, total] = await probeAt(await bench.restart(first), "/a").bytes([["spark_list"], ["plasma_get", "n"]]);
  const stored = JSON.parse(list);
  expect(acknowledged.length).toBeGreaterThan(900);
  expect(stored).toEqual(expect.arrayContaining(acknowledged));
  expect(total.readBigInt64LE()).toBe(BigInt(stored.length));
});

test("a commit that fails is answered 503 and leaves no trace, and the store recovers", async () => {
  // A limit on file size stands in for a full disk.
  const command = ["sh", "-c", 'trap "" XFSZ; ulimit -f 4000; exec "$@"', "sh", ...launcher()];
  const limited = await bench.start({ sites: [site] }, files, { command });
  const guest = probeAt(limited, "/a");
  await guest.one("spark_set", "before", "1", 0);
  const flood = Array.from({ length: 60 }, (_, index) => ["spark_set", `big${index}`, 0, 100_000, 0]);
  expect(await guest.send(flood)).toMatchObject({ status: 503, error: "store-unavailable" });
  expect(await guest.texts([["spark_set", "after", "1", 0], ["spark_list"]])).toEqual([0, '["after","before"]']);
});
