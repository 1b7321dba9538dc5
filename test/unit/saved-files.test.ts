import { expect, test } from "bun:test";
import { join } from "node:path";
import fc from "fast-check";
import { stringify } from "yaml";
import { UsageError } from "../../src/base/errors.ts";
import { readDotenv } from "../../src/cli/test/dotenv.ts";
import { readScenario } from "../../src/cli/test/read.ts";
import { loadConfig } from "../../src/config/load.ts";
import { readSecret } from "../../src/config/secrets.ts";
import { parseYaml } from "../../src/config/yaml.ts";
import { makePlan } from "../../src/node/serving/planner.ts";
import { tagger } from "../support/filters.ts";
import { workbench, writeFiles } from "../support/node.ts";
import { forAll } from "../support/property.ts";

const bench = workbench();
const plugin = {
  kind: "WasmPlugin",
  metadata: { name: "tag", namespace: "a" },
  spec: {
    url: "file://tag.wasm",
    phase: "AUTHN",
    priority: 1,
    pluginConfig: { a: "é" },
    vmConfig: { env: [{ name: "A", value: "b" }] },
    matchRules: [{ domain: ["a"], config: {} }],
  },
};
const component = {
  kind: "Component",
  metadata: { name: "tag" },
  spec: { type: "middleware.http.wasm", metadata: [{ name: "url", value: "file://tag.wasm" }] },
};
const node = {
  node: { name: "a", drain_ms: 1 },
  listen: { http: ":0", threads: 1 },
  cluster: { listen: ":0" },
  sites: [
    {
      name: "a",
      domains: ["a"],
      origin: "http://a",
      secrets: { a: { value: "b" } },
      routes: [{ path: "/*", name: "r", methods: ["GET"] }],
      filters: [
        { module: "tag.wasm", config: { a: 1 }, env: { A: "b" }, routes: ["r"], limits: { cpu_ms: 1 } },
        {
          use: "key-auth",
          config: {
            keys: ["k"],
            consumers: [{ name: "a", credential: "b" }],
            _rules_: [{ _match_route_: ["r"], allow: ["a"] }],
          },
        },
      ],
    },
  ],
};
const scenario = {
  module: "a.wasm",
  secrets: { a: "é" },
  mocks: [{ url: "http://a/*" }],
  steps: [{ request: { headers: { a: "b" } }, expect: { body: "a\nb\n" } }],
};
const fixture = {
  request: { url: "built-in", headers: { a: "b" }, body: "é" },
  properties: { a: 1 },
  dotenv: { enabled: false },
};
const base = {
  "tag.wasm": tagger(),
  "node.yaml": stringify({ sites: [{ domains: ["*"], filters: [{ resource: "plugin.yaml" }] }] }),
};
const settingsIn = async (folder) =>
  Array.from(
    (await makePlan(await loadConfig(join(folder, "node.yaml")), true)).filters.keys(),
    ({ settings }) => settings.config,
  );
const stepsIn = (name) => async (folder) => (await readScenario(join(folder, name))).steps;

const utf16 = (text) => Buffer.from(text, "utf16le");
const SAVINGS = [
  (text) => `\ufeff${text}`,
  (text) => utf16(`\ufeff${text.replaceAll("\n", "\r\n")}`),
  (text) => utf16(`\ufeff${text}`).swap16(),
  (text) => text.replaceAll("\n", "\r\n"),
  (text) => `${text}\n`,
];

test.each([
  [
    "node.yaml",
    "# é\nsites:\n  - domains: [a.test]\n    secrets: { a: { value: é } }",
    async (folder) => (await loadConfig(join(folder, "node.yaml"))).sites,
  ],
  ["plugin.yaml", stringify(plugin), settingsIn],
  ["a.test.yaml", stringify(scenario), stepsIn("a.test.yaml")],
  ["a.test.json", JSON.stringify(fixture, null, "\t"), stepsIn("a.test.json")],
  [".env", "A=é\n\tFASTEDGE_VAR_SECRET_B\t=\t007", readDotenv],
  ["key", "first\nsecond", (folder) => readSecret({ file: "key" }, folder)],
])("%s reads the same however it is saved", async (name, text, read) => {
  const clean = await read(bench.folder({ ...base, [name]: text }));
  for (const save of SAVINGS) expect(await read(bench.folder({ ...base, [name]: save(text) }))).toEqual(clean);
});

test.each([
  ["key\n", 0],
  ["a key\r\n", 0],
  [Buffer.of(0xc0, 0xff, 0x20), 0],
  ["key \n", 1],
  ["key\n\n", 1],
  ["key\r", 1],
  ["\tkey", 1],
])("the secret %j gets %d warnings of stray white space", async (key, count) => {
  const folder = bench.folder({ key, "node.yaml": "sites: [{ domains: [a], secrets: { a: { file: key } } }]" });
  const { config } = await makePlan(await loadConfig(join(folder, "node.yaml")), true);
  expect(config.problems.warnings).toEqual(Array(count).fill(expect.stringContaining("counts as part of it")));
});

test("a number where a credential is meant is refused, and not read as another", async () => {
  const text =
    "sites:\n- domains: [a]\n  filters:\n  - use: key-auth\n    config: { keys: [k], consumers: [{ name: a, credential: 007 }] }";
  await expect(settingsIn(bench.folder({ "node.yaml": text }))).rejects.toThrow(/node.yaml:5:.*credential.*quotes/);
});

test.each([
  ["a: 1\nb: { c: 1, c: 2 }", "f:2:12: this key is given twice"],
  ["[".repeat(200), "nested"],
  ["- ".repeat(200), "nested"],
])("%s is refused", (text, message) => {
  expect(() => parseYaml(text, "f")).toThrow(message);
});

function* placesIn(value, path = []) {
  yield path;
  if (typeof value === "object")
    for (const [key, child] of Object.entries(value)) yield* placesIn(child, [...path, key]);
}

/** The first cannot be turned into a string or a number. */
const AWKWARD = [{ toString: 0, valueOf: 0 }, JSON.parse('{"__proto__": 1}'), "constructor", "\0", [null], -1, 1e300];

const replaced = (value, [key, ...rest], by) =>
  key === undefined ? by : Object.assign(structuredClone(value), { [key]: replaced(value[key], rest, by) });

test.each([
  ["node.yaml", node, settingsIn],
  ["plugin.yaml", plugin, settingsIn],
  ["plugin.yaml", component, settingsIn],
  ["a.test.yaml", scenario, stepsIn("a.test.yaml")],
  ["a.test.json", fixture, stepsIn("a.test.json")],
])("%s with any value anywhere is read or gets a message", async (name, sample, read) => {
  const folder = bench.folder({ ...base, [name]: JSON.stringify(sample) });
  await read(folder);
  await forAll(
    [fc.constantFrom(...placesIn(sample)), fc.oneof(fc.jsonValue({ maxDepth: 2 }), fc.constantFrom(...AWKWARD))],
    async (path, value) => {
      writeFiles(folder, { [name]: JSON.stringify(replaced(sample, path, value)) });
      await read(folder).catch((error) => expect(error).toBeInstanceOf(UsageError));
    },
    150,
  );
});
