import { describe, expect, test } from "bun:test";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { repeat } from "../support/wait.ts";
import { FLARON_IMPORTS, flare, sayer, wat } from "../support/wasm.ts";

const bench = workbench();
const SPIN = "(loop (br 0))";
const respondWith = (address, length) => `(call $resp_body_set (i32.const ${address}) (i32.const ${length}))`;

const ENDLESS = {
  loop: flare(SPIN),
  "br-table": flare("(loop (br_table 0 0 (local.get $i)))"),
  "tail-call": flare("(call $f)", { definitions: "(func $f (return_call $f))" }),
  "tree-recursion": flare("(call $f (i32.const 60))", {
    definitions: `(func $f (param i32) (if (local.get 0) (then
      (call $f (i32.sub (local.get 0) (i32.const 1))) (call $f (i32.sub (local.get 0) (i32.const 1))))))`,
  }),
  "short-loops": flare("(loop (call $f) (br 0))", {
    definitions: `(func $f (local i32)
      (loop (br_if 0 (i32.lt_u (local.tee 0 (i32.add (local.get 0) (i32.const 1))) (i32.const 500)))))`,
  }),
  "catch-all": flare(`(loop (try (do ${SPIN}) (catch_all)) (br 0))`),
  "bulk-memory": flare("(loop (memory.fill (i32.const 0) (i32.const 1) (i32.const 60000000)) (br 0))", { pages: 1000 }),
  "host-calls": flare("(loop (drop (call $encoding_hex_decode (i32.const 0) (i32.const 400000))) (br 0))"),
  "in-alloc": wat(`(module (import "flaron/v1" "req_url" (func $url (result i64))) (memory (export "memory") 1)
    (func (export "alloc") (param i32) (result i32) ${SPIN} (i32.const 0))
    (func (export "handle_request") (result i64) (loop (try (do (drop (call $url))) (catch_all)) (br 0)) (i64.const 0)))`),
  "in-start": flare("", { definitions: `(func $f ${SPIN}) (start $f)` }),
  "in-initialize": flare("", { definitions: `(func (export "_initialize") ${SPIN})` }),
};

const TRAPPING = {
  unreachable: flare("(unreachable)"),
  "division-by-zero": flare("(drop (i32.div_u (i32.const 1) (local.get $i)))"),
  "out-of-bounds": flare("(drop (i32.load (i32.const 0x7fffff00)))"),
  recursion: flare("(call $f)", { definitions: "(func $f (call $f))" }),
  "uncaught-exception": flare("(throw $e)", { definitions: "(tag $e)" }),
  "caught-host-trap": flare(`(try (do ${respondWith(-1, 5)}) (catch_all))`),
  "wild-alloc": wat(`(module (import "flaron/v1" "req_url" (func $url (result i64))) (memory (export "memory") 1)
    (func (export "alloc") (param i32) (result i32) (i32.const 65535))
    (func (export "handle_request") (result i64) (call $url)))`),
  "reentrant-alloc": wat(`(module (import "flaron/v1" "req_url" (func $url (result i64))) (memory (export "memory") 1)
    (func (export "alloc") (param i32) (result i32) (i32.wrap_i64 (call $url)))
    (func (export "handle_request") (result i64) (call $url)))`),
  exit: flare("(call $exit (i32.const 0))", {
    imports: '(import "wasi_snapshot_preview1" "proc_exit" (func $exit (param i32)))',
  }),
};

const growUntilRefused = "(loop (br_if 0 (i32.ge_s (memory.grow (i32.const 1)) (i32.const 0))))";
/** Each reports a number at address 0, then spoils whatever that number came from. */
const report = (value, spoil, definitions = "") =>
  flare(`(i32.store (i32.const 0) ${value}) ${respondWith(0, 4)} ${spoil}`, { definitions });
const STATEFUL = {
  data: [
    report(
      "(i32.load (i32.const 9000))",
      "(i32.store (i32.const 9000) (i32.const 1))",
      '(data (i32.const 9000) "\\07")',
    ),
    7,
  ],
  zeros: [report("(i32.load (i32.const 99000))", "(i32.store (i32.const 99000) (i32.const 1))"), 0],
  global: [
    report(
      "(global.get $g)",
      "(global.set $g (i32.const 1))",
      "(global $g (mut i32) (i32.const 0)) (func $f (global.set $g (i32.const 9))) (start $f)",
    ),
    9,
  ],
  size: [report("(i32.add (memory.size) (memory.grow (i32.const 3)))", ""), 16],
  "large-size": [report("(memory.grow (i32.const 200))", ""), 8],
  grown: [
    report(
      "(i32.load (i32.mul (memory.grow (i32.const 1)) (i32.const 65536)))",
      "(i32.store (i32.const 524288) (i32.const 1))",
    ),
    0,
  ],
  table: [report("(table.size $t)", "(drop (table.grow $t (ref.null func) (i32.const 1)))", "(table $t 2 funcref)"), 2],
  segment: [
    report(
      "(memory.init $d (i32.const 8) (i32.const 0) (i32.const 1)) (i32.load (i32.const 8))",
      "(data.drop $d)",
      '(data $d "\\05")',
    ),
    5,
  ],
};

const flaresOf = (modules, settings) =>
  Object.fromEntries(Object.entries(modules).map(([name, module]) => [name, { module, ...settings }]));
const node = await bench.serve({
  ...flaresOf(ENDLESS, { limits: { cpu_ms: 20 } }),
  ...flaresOf(TRAPPING, { limits: { cpu_ms: 5000 } }),
  ...flaresOf(Object.fromEntries(Object.entries(STATEFUL).map(([name, [module]]) => [name, module]))),
  "caught-overflow": {
    module: flare("(call $f)", { definitions: "(func $f (loop (try (do (call $f)) (catch_all)) (br 0)))" }),
  },
  hello: { module: sayer("hello") },
  probe: probe(),
  patient: probe({ limits: { cpu_ms: 600_000, timeout_ms: 1500 } }),
  hoarder: { module: report(`${growUntilRefused} (memory.size)`, ""), limits: { memory_mb: 16, cpu_ms: 5000 } },
  "table-hoarder": {
    module: report("(table.grow $t (ref.null func) (i32.const 5000000))", "", "(table $t 0 funcref)"),
  },
});
const guest = probeAt(node, "/probe");

test.each(Object.keys(ENDLESS))("the endless guest %s is stopped, and its Worker is free again", async (name) => {
  for (let round = 0; round < 2; round++) {
    expect(await node.request(`/${name}`)).toMatchObject({ status: 503, error: "guest-cpu" });
  }
});

test.each(Object.keys(TRAPPING))("the guest %s fails with a trap and no internals", async (name) => {
  for (let round = 0; round < 2; round++) {
    expect(await node.request(`/${name}`)).toMatchObject({
      status: 500,
      error: "guest-trap",
      text: "The function failed.\n",
    });
  }
});

test("a guest that catches its own stack overflows is stopped", async () => {
  // Only some engines let a guest catch one.
  expect((await node.request("/caught-overflow")).error).toBeOneOf(["guest-cpu", "guest-trap"]);
});

test("a failing invocation takes none of its flare's other requests with it", async () => {
  const kinds = [[["spin"]], [["trap"]], [["resp_body_set", -8, 4]], [["req_method"]]];
  const statuses = await repeat(16, 16, async (index) => [index % 4, (await guest.send(kinds[index % 4])).status]);
  for (const [kind, status] of statuses) expect(status).toBe([503, 500, 500, 200][kind]);
  await node.logged(/limits\.cpu_ms.*probe/);
});

test("other flares answer while one spins, which its wall time ends", async () => {
  const patient = probeAt(node, "/patient");
  await Promise.all([patient.send([]), node.request("/hello")]);
  let ended = false;
  const spinning = patient.send([["spin"]]).finally(() => {
    ended = true;
  });
  for (let round = 0; round < 5; round++) expect((await node.request("/hello")).text).toBe("hello");
  expect(ended).toBe(false);
  expect(await spinning).toMatchObject({ status: 504, error: "guest-timeout" });
  expect(await patient.one("req_method")).toBe("POST");
});

describe("memory", () => {
  test("stops growing at the limit", async () => {
    expect((await node.request("/hoarder")).bytes.readInt32LE()).toBe(16 * 16);
    expect((await node.request("/table-hoarder")).bytes.readInt32LE()).toBe(-1);
  });

  test("is named in the log when its limit led to a trap", async () => {
    const starved = await bench.serve({
      starving: { module: flare(`${growUntilRefused} (unreachable)`), limits: { memory_mb: 1 } },
    });
    expect((await starved.request("/starving")).error).toBe("guest-trap");
    await starved.logged("refused memory (limits.memory_mb is 1)");
  });
});

test.each(Object.keys(STATEFUL))("every invocation starts with pristine %s", async (name) => {
  for (let round = 0; round < 3; round++) {
    expect((await node.request(`/${name}`)).bytes.readInt32LE()).toBe(STATEFUL[name][1]);
  }
});

const END = 16 * 65536;
const takingPointers = Object.entries(FLARON_IMPORTS).filter(([, { parameters }]) => parameters.startsWith("i32 i32"));
test.each(takingPointers)("%s traps on a range outside memory", async (name, { parameters }) => {
  const count = parameters.split(" ").length;
  for (let pair = 0; pair + 1 < count; pair += 2) {
    for (const wild of [
      [END - 1, 2],
      [-1, 2],
      [1, -1],
    ]) {
      const values = Array(count)
        .fill(0)
        .toSpliced(pair, 2, ...wild);
      expect((await guest.send([[name, ...values]])).error).toBe("guest-trap");
    }
  }
});
