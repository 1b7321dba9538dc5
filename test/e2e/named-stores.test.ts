import { expect, test } from "bun:test";
import { buildFastEdgeGuest } from "../support/filters.ts";
import { fleetBench } from "../support/fleet.ts";
import { mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { until } from "../support/wait.ts";

const bench = workbench();
const origin = await serveHttp(mirror);
const filters = [{ module: "reader.wasm", root_id: "reader", allowed_kv_stores: ["default", "empty"] }];
const sites = ["a.test", "b.test"].map((domain) => ({
  domains: [domain],
  origin: origin.url,
  filters,
  plasma: { quota_bytes: 2_000_000 },
}));
const members = Object.fromEntries(Array.from({ length: 2500 }, (_, index) => [`m${index}`, index]));
const node = await bench.start(
  { sites },
  {
    "reader.wasm": await buildFastEdgeGuest("key-value"),
    "many.json": JSON.stringify({ sorted_sets: { many: members } }),
    "wrong.yaml": "values: { fine: one }\nsorted_sets:\n  z: { one: first }\n",
  },
);
const kv = (verb, args, options) => bench.command(node.folder, ["kv", verb, "--domain", "a.test", ...args], options);
const read = async (host, store) =>
  (await node.request("/", { headers: { host, "x-store": store } })).json().headers["x-read"];

test("what edged kv writes is read by a Proxy-Wasm filter of that site alone", async () => {
  await kv("set", ["a"], { input: "one" });
  await kv("zadd", ["--", "z", "5", "two", "-0.5", "low", "3", "three"]);
  await kv("zadd", ["z", "2", "two"]);
  await kv("bfadd", ["b", "w", "x"]);
  expect(await read("a.test", "default")).toBe("one a,b,z low=-0.5,two=2.0 two=2.0,three=3.0 true");
  expect([await read("b.test", "default"), await read("a.test", "empty"), await read("a.test", "other")]).toEqual([
    "none    false",
    "none    false",
    "denied",
  ]);
  expect([(await kv("get", ["a"])).stdout, (await kv("list", ["[ab]"])).stdout]).toEqual(["one\n", "a\nb\n"]);
  await kv("delete", ["b"]);
  await kv("bfadd", ["b", "w"]);
  expect(await read("a.test", "default")).toEndWith("false");
});

test("a large set is imported, and deleted whole", async () => {
  expect((await kv("import", ["many.json"])).stderr).toContain("Wrote 2500 entries");
  expect(JSON.parse((await kv("get", ["many", "--json"])).stdout).members).toHaveLength(2500);
  await kv("delete", ["many"]);
  expect((await kv("get", ["many"])).code).toBe(1);
  await kv("zadd", ["many", "1", "only"]);
  expect((await kv("get", ["many"])).stdout).toBe("SCORE  MEMBER\n1      only\n");
});

test("a mistake writes nothing, and says why", async () => {
  await kv("set", ["text", "v"]);
  const large = Object.fromEntries(Array.from({ length: 40 }, (_, index) => [`fine${index}`, "x".repeat(60_000)]));
  const failures = [
    [await kv("import", ["wrong.yaml"]), "wrong.yaml:3:8: sorted_sets.z.one: must be a number"],
    [await kv("zadd", ["text", "1", "m"]), "text holds a value, not a sorted set; delete it first"],
    [await kv("zadd", ["fine", "m", "1"]), "give a score before each member"],
    [await kv("set", ["fine", "x".repeat(70_000)]), "plasma.max_value_bytes"],
    [
      { stderr: (await node.api("kv?domain=a.test&store=default", { values: large }, { method: "PUT" })).text },
      "plasma.quota_bytes",
    ],
  ];
  for (const [{ stderr }, message] of failures) expect(stderr).toContain(message);
  expect((await kv("list", ["fine*"])).stdout).toBe("");
});

test("stores replicate, and what two nodes add apart is merged", async () => {
  const fleet = fleetBench(bench);
  const [a, b] = await fleet.form("a", "b");
  const write = (member, content) => member.api("kv?domain=other&store=s", content, { method: "PUT" });
  fleet.cut(a, b);
  await write(a, { sorted_sets: { "é z": { left: 1, both: 5 } } });
  await write(b, { sorted_sets: { "é z": { right: 2, both: 7 } } });
  fleet.heal();
  const merged = JSON.stringify([
    { member: "left", score: 1 },
    { member: "right", score: 2 },
    { member: "both", score: 7 },
  ]);
  for (const member of [a, b])
    await until(
      async () =>
        JSON.stringify((await member.api("kv?domain=other&store=s&key=%C3%A9%20z")).json().members) === merged,
    );
  await fleet.stopAll();
});
