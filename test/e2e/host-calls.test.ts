import { expect, test } from "bun:test";
import fc from "fast-check";
import { COMPONENT_ABIS } from "../../src/guests/abi/component/abi.ts";
import { flaron } from "../../src/guests/abi/flaron/abi.ts";
import { FILTER_ABIS } from "../../src/guests/abi/registry.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { RUNS } from "../support/property.ts";
import { wat } from "../support/wasm.ts";

const bench = workbench();
const CASES = 400;
const DATA = "key\\00{\\22a\\22:1}:path/x\\01\\00\\00\\00\\01\\00\\00\\00\\ff\\fe http://[/";
const NUMBERS = {
  i32: fc.oneof(
    { arbitrary: fc.nat(4), weight: 6 },
    { arbitrary: fc.nat(48), weight: 5 },
    fc.constantFrom(-1, 65_535, 65_536, 2 ** 31 - 1, -(2 ** 31), 20_000),
    fc.integer(),
  ),
  i64: fc.oneof(fc.nat(9), fc.constantFrom(-1n, 2n ** 63n - 1n, -(2n ** 63n))),
  f64: fc.constantFrom("0", "-1.5", "nan", "inf", "-inf"),
};

/** How each ABI's guest is entered. `$play` takes the length of the request's URL, which picks the case. */
const ENTRIES = {
  flaron: (call) => `(func (export "alloc") (param i32) (result i32) (i32.const 30000))
    (func (export "handle_request") (result i64) (call $play (i32.wrap_i64 ${call("req_url")})) (i64.const 0x100000000))`,
  fastedge: () => `(func (export "cabi_realloc") (param i32 i32 i32 i32) (result i32) (i32.const 30000))
    (func (export "gcore:fastedge/http-handler#process") (param ${"i32 ".repeat(8)}) (result i32)
      (call $play (local.get 2)) (i32.store (i32.const 20000) (i32.const 200)) (i32.const 20000))`,
  "proxy-wasm": (
    call,
  ) => `(func (export "proxy_abi_version_0_2_1")) (func (export "malloc") (param i32) (result i32) (i32.const 30000))
    (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32)
      (drop ${call("proxy_get_header_map_value", 0, 11, 5, 20_004, 20_000)}) (call $play (i32.load (i32.const 20000))) (i32.const 0))`,
  "http-wasm": (call) => `(func (export "handle_response") (param i32 i32))
    (func (export "handle_request") (result i64) (call $play ${call("get_uri", 0, 0)}) (i64.const 0))`,
};

/** Calls that give a component's guest something behind its first handles. */
const OPENINGS = [
  [],
  ["[constructor]fields"],
  ["[constructor]fields", "[constructor]outgoing-request"],
  ["[constructor]fields", "[constructor]outgoing-response"],
  ["get-stdout"],
  ["get-stdin"],
  ["[constructor]request-options"],
];

function guestOf(abi, seed) {
  const imports = abi.importGroups
    .flatMap(({ module, functions }) =>
      Object.entries(functions).map(([name, [signature]]) => {
        const [, parameters = "", result = ""] = /^\((.*?)\)(?: -> (\w+))?/.exec(signature) ?? [];
        return { module, name, types: parameters.split(", ").filter(Boolean), result };
      }),
    )
    .filter(({ module }) => module !== "wasi_unstable");
  const call = (entry, ...values) => {
    const index = typeof entry === "string" ? imports.findIndex(({ name }) => name === entry) : imports.indexOf(entry);
    return `(call ${index} ${imports[index].types.map((type, at) => `(${type}.const ${values[at] ?? 1})`).join(" ")})`;
  };
  const cases = Array.from({ length: CASES }, (_, index) => {
    const entry = imports[(index + seed * CASES) % imports.length];
    const opening = fc.constantFrom(...(abi.name === "fastedge" ? OPENINGS : [[]]));
    const [[names, ...values]] = fc.sample(fc.tuple(opening, ...entry.types.map((type) => NUMBERS[type])), {
      seed: seed * CASES + index,
      numRuns: 1,
    });
    return `(if (i32.eq (local.get 0) (i32.const ${index})) (then ${names.map((name) => call(name)).join(" ")} ${call(entry, ...values)} return))`;
  });
  return wat(`(module
    ${imports.map(({ module, name, types, result }) => `(import "${module}" "${name}" (func (param ${types.join(" ")}) (result ${result})))`).join("\n")}
    (memory (export "memory") 1) (data (i32.const 0) "${DATA}")
    (func $play (param i32) (local.set 0 (i32.rem_u (local.get 0) (i32.const ${CASES}))) ${cases.join("\n")})
    ${ENTRIES[abi.name](call)})`);
}

test.each([flaron, COMPONENT_ABIS[1], ...FILTER_ABIS].map((abi) => [abi.name, abi]))(
  "no argument to a host call of %s makes the host itself fail",
  async (_, abi) => {
    const faults = new Set();
    let traps = 0;
    for (let seed = 0; seed < RUNS; seed++) {
      const guest = {
        module: "a.wasm",
        writes_spark_kv: true,
        writes_plasma_kv: true,
        allowed_fetch_urls: [],
        allowed_kv_stores: ["key"],
        limits: { timeout_ms: 5000 },
      };
      const site =
        "handlers" in abi ? { flares: { guest }, routes: [{ path: "/*", flare: "guest" }] } : { filters: [guest] };
      const node = await bench.start({ sites: [{ domains: ["*"], ...site }] }, { "a.wasm": guestOf(abi, seed) });
      for (let length = 0; length < CASES; length++) {
        const { stops, response } = (await node.api("try", { url: `http://a/${"a".repeat(length)}` })).json();
        const [{ error }] = stops;
        traps += Number(error !== null);
        // A filter that keeps failing is restarted ever more slowly, unless it is a new version.
        if (error !== null && abi.name === "proxy-wasm")
          await node.reload({
            "node.yaml": nodeYaml({ sites: [{ domains: ["*"], filters: [{ ...guest, config: length }] }] }),
          });
        // The host's own exceptions come out as traps that it has no words for.
        if (/the guest trapped|Worker/.test(error) || response.headers.flat().includes("internal")) faults.add(error);
      }
      expect(await node.stop()).toBe(0);
    }
    expect([[...faults], traps > 0, traps < 0.8 * CASES * RUNS]).toEqual([[], true, true]);
  },
);
