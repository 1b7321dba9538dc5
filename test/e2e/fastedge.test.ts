import { describe, expect, test } from "bun:test";
import { parse } from "@bytecodealliance/jco-transpile/wasm-tools";
import { asComponent, fastEdge, resultsOf } from "../support/components.ts";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { repeat, until } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

const bench = workbench();
const origin = await serveHttp(mirror);
const [OK, FAILED] = [0, 1];
const writes = { writes_spark_kv: true };
const NO_TTL = "#0 #0L";

describe.each([
  ["a core module", (core) => core],
  ["a component", asComponent],
])("%s", (_, shape) => {
  const serve = async (code, grants = {}) => bench.serve({ app: { module: await shape(fastEdge(code)), ...grants } });

  test("gets the request whole, starts fresh each time, and is metered", async () => {
    const node = await serve(`
      (if (i32.load #4) (then unreachable)) (i32.store #4 #1)
      (if (i32.eq (local.get 0) #3) (then (loop br 0)))
      (if (i32.eq (local.get 0) #2) (then (return (call $respond #99 #0 #0))))
      (if (i32.eq (local.get 0) #5) (then (return (call $respond #200 #1000000 #5))))
      (if (local.get 5) (then (return (call $respond #201 BODY))))
      (return (call $respond #200 URI))`);
    expect(await node.request("/app/a?b")).toMatchObject({ status: 200, text: `${node.url}/app/a?b` });
    expect(await node.request("/app", { body: "é" })).toMatchObject({ status: 201, text: "é" });
    const errors = await Array.fromAsync(["DELETE", "PUT", "PATCH"], (method) => node.request("/app", { method }));
    expect(errors.map(({ error }) => error)).toEqual(["guest-cpu", "guest-response", "guest-trap"]);
    expect((await node.request("/app", { method: "PROPFIND" })).status).toBe(405);
    expect((await node.request("/app")).status).toBe(200);
  });

  test("fetches under its grants", async () => {
    const closed = `http://127.0.0.1:${await freePort()}`;
    const get = (url) => `(call $fetch #0 '${url}' #0 #0 #0 #0 #0 OUT)`;
    const node = await serve(
      `(call $fetch #1 '${origin.url}/in' (local.get 3) (local.get 4) #1 BODY OUT)
      ${[`${origin.url}/out`, "no URL", `${closed}/`, `${origin.url}/in`].map(get).join(" ")}`,
      { allowed_fetch_urls: [`${origin.url}/in`, `${closed}/*`], max_fetch_requests: 2 },
    );
    const [sent, ...refused] = resultsOf(await node.request("/app", { body: "hi", headers: { "x-a": "b" } }));
    expect([sent.u8(0), sent.u16(4)]).toEqual([OK, 200]);
    expect(JSON.parse(sent.text(24))).toMatchObject({
      method: "POST",
      url: "/in",
      body: "hi",
      headers: { "x-a": "b" },
    });
    expect(refused.slice(0, 4).map((result) => [result.u8(0), result.u8(4)])).toEqual(
      [1, 2, 3, 5].map((error) => [FAILED, error]),
    );
  });

  test("opens only the stores that it is granted, and a dropped handle is gone", async () => {
    const handle = "(i32.load #2052)";
    const node = await serve(
      `(call $open 'shop' OUT) (call $open 'other' OUT) (call $read ${handle} 'a' OUT) (call $close ${handle})
      (if (local.get 5) (then (call $read ${handle} 'a' OUT)))`,
      { allowed_kv_stores: ["shop"] },
    );
    await node.api("kv?domain=*&store=shop", { values: { a: "one" } }, { method: "PUT" });
    const [opened, denied, value] = resultsOf(await node.request("/app"));
    expect([opened.u8(0), denied.u8(0), denied.u8(4), value.text(8)]).toEqual([OK, FAILED, 1, "one"]);
    expect((await node.request("/app", { body: "x" })).error).toBe("guest-trap");
    await node.logged("grant it with allowed_kv_stores");
  });
});

test("variables, dated secrets and diagnostics", async () => {
  const module = fastEdge(`(call $variable 'A' OUT) (call $variable 'PATH' OUT) (call $secret 'other' OUT)
    (call $secret 'key' OUT) (call $secret_at 'key' #9 OUT) (call $secret_at 'key' #10 OUT) (call $secret_at 'key' #-1 OUT)
    (call $secret 'later' OUT) (call $secret_at 'later' #150 OUT) (call $diag 'all is well')`);
  const versions = [
    { effective_at: 4_000_000_000, value: "future" },
    { effective_at: 20, value: "second" },
    { effective_at: 10, value: "first" },
  ];
  const node = await bench.serve(
    { app: { module, env: { A: "é" }, allowed_secrets: ["key", "later"] } },
    { secrets: { key: { versions }, other: { value: "no" } } },
  );
  const secret = (args, input) => bench.command(node.folder, ["secret", ...args, "later", "--domain", "*"], { input });
  await secret(["set", "--effective-at", "100"], "old");
  await secret(["set", "--effective-at", "2001-01-01T00:00Z"], "new");
  const read = async () => {
    const [variable, unset, denied, ...secrets] = resultsOf(await node.request("/app"));
    expect([variable.text(4), unset.u8(0), denied.u8(0), denied.u8(4)]).toEqual(["é", 0, FAILED, 0]);
    return secrets.slice(0, 6).map((result) => (result.u8(4) ? result.text(8) : null));
  };
  expect(await read()).toEqual(["second", null, "first", "future", "new", "old"]);
  await secret(["delete"]);
  expect((await read()).slice(4)).toEqual([null, null]);
  await node.logged("all is well");
});

test("a policy changes to a dated secret when that takes effect", async () => {
  const secrets = {
    key: { value: "old", versions: [{ value: "new", effective_at: Math.ceil(Date.now() / 1000) + 2 }] },
  };
  const filters = [
    { use: "key-auth", config: { keys: ["k"], consumers: [{ name: "a", credential: { secret: "key" } }] } },
  ];
  const node = await bench.serve({}, { secrets, filters, origin: origin.url });
  await until(async () => (await node.request("/?k=new")).status === 200);
  expect((await node.request("/?k=old")).status).not.toBe(200);
});

describe("the cache", () => {
  test("sets, reads, counts, expires and purges a flare's own keys", async () => {
    const app = fastEdge(`
      (call $set 'a/1' 'one' ${NO_TTL} OUT) (call $set 'a/2' 'two' #1 #600000L OUT) (call $set 'b' '7' ${NO_TTL} OUT)
      (call $get 'a/1' OUT) (call $exists 'a/2' OUT) (call $incr 'b' #-9L OUT) (call $incr 'a/1' #1L OUT)
      (call $expire 'none' #1L OUT) (call $expire 'b' #0L OUT) (call $exists 'b' OUT)
      (call $delete 'a/2' OUT) (call $get 'a/2' OUT) (call $incr 'c' #9223372036854775807L OUT) (call $incr 'c' #1L OUT)
      (call $purge_prefix 'a/' OUT) (call $purge OUT)`);
    const node = await bench.serve({
      app: { module: app, ...writes },
      other: { module: fastEdge("(call $incr 'a/1' #1L OUT)"), ...writes },
      reader: { module: fastEdge("(call $get 'a/1' OUT) (call $incr 'n' #1L OUT)") },
      lister: { module: flare("(call $resp_body_set (call $unpack (call $spark_list)))") },
    });
    await node.request("/other");
    const [, , , value, exists, count, text, unknown, known, expired, , deleted, , overflow, some, all] = resultsOf(
      await node.request("/app"),
    );
    expect([value.text(8), exists.u8(4), count.s64(8), text.text(12)]).toEqual([
      "one",
      1,
      -2n,
      "the value is not an integer",
    ]);
    expect([unknown, known, expired, deleted].map((result) => result.u8(4))).toEqual([0, 1, 0, 0]);
    expect([overflow.u8(0), some.s64(8), all.s64(8)]).toEqual([FAILED, 1n, 1n]);
    expect(resultsOf(await node.request("/other"))[0].s64(8)).toBe(2n);
    const [unseen, denied] = resultsOf(await node.request("/reader"));
    expect([unseen.u8(4), denied.u8(0), denied.u8(8), (await node.request("/lister")).text]).toEqual([
      0,
      FAILED,
      0,
      "[]",
    ]);
  });

  test("a value lasts for its TTL", async () => {
    const module = fastEdge("(if (local.get 5) (then (call $set 'k' BODY #1 #300L OUT))) (call $exists 'k' OUT)");
    const node = await bench.serve({ app: { module, ...writes } });
    expect(resultsOf(await node.request("/app", { body: "v" }))[1].u8(4)).toBe(1);
    await until(async () => resultsOf(await node.request("/app"))[1].u8(4) === 0);
  });

  test("incr is exact under concurrency, also between fetches, and survives kill -9", async () => {
    const module = fastEdge(
      `(call $incr 'n' #1L OUT) (call $fetch #0 '${origin.url}' #0 #0 #0 #0 #0 OUT) (call $incr 'n' #1L OUT)`,
    );
    const node = await bench.serve({ app: { module, ...writes, allowed_fetch_urls: [origin.url] } });
    const counts = async (daemon) =>
      resultsOf(await daemon.request("/app")).flatMap((result, index) =>
        index === 0 || index === 2 ? [Number(result.s64(8))] : [],
      );
    const all = (await repeat(500, 32, () => counts(node))).flat();
    expect(all.sort((a, b) => a - b)).toEqual(Array.from({ length: 1000 }, (_, index) => index + 1));
    await node.stop("SIGKILL");
    expect(await counts(await bench.restart(node))).toEqual([1001, 1002]);
  });
});

/** Two core modules with names of their own. The second grows the memory of the first, and answers with its size. */
const SPLIT = `(component
  (core module $owner (memory (export "m") 1) (global (export "g") (mut i32) (i32.const 0))
    (func (export "r") (param i32 i32 i32 i32) (result i32) (i32.const 1024)))
  (core instance $o (instantiate $owner))
  (core module $user (import "o" "m" (memory 1)) (import "o" "g" (global $g (mut i32)))
    (global $own (mut i32) (i32.const 0))
    (func (export "p") (param i32 i32 i32 i32 i32 i32 i32 i32) (result i32)
      (global.set $g (i32.add (global.get $g) (i32.const 1))) (global.set $own (i32.add (global.get $own) (i32.const 1)))
      (loop (br_if 0 (i32.ge_s (memory.grow (i32.const 1)) (i32.const 0))))
      (i32.store (i32.const 0) (i32.add (i32.add (global.get $g) (global.get $own)) (i32.add (i32.const 200) (memory.size))))
      (i32.const 0)))
  (core instance $u (instantiate $user (with "o" (instance $o))))
  (import "gcore:fastedge/http" (instance $http
    (type $verb (enum "get" "post" "put" "delete" "head" "patch" "options")) (export "method" (type $method (eq $verb)))
    (type $lines (list (tuple string string)))
    (type $in (record (field "method" $method) (field "uri" string) (field "headers" $lines) (field "body" (option (list u8)))))
    (type $out (record (field "status" u16) (field "headers" (option $lines)) (field "body" (option (list u8)))))
    (export "request" (type (eq $in))) (export "response" (type (eq $out)))))
  (alias export $http "request" (type $request)) (alias export $http "response" (type $response))
  (func $process (param "req" $request) (result $response)
    (canon lift (core func $u "p") (memory (core memory $o "m")) (realloc (core func $o "r"))))
  (instance $handler (export "process" (func $process)))
  (export "gcore:fastedge/http-handler" (instance $handler)))`;

test("the memory cap and the reset hold across a component's core modules", async () => {
  const node = await bench.serve({ app: { module: await parse(SPLIT), limits: { memory_mb: 1 } } });
  expect([(await node.request("/app")).status, (await node.request("/app")).status]).toEqual([218, 218]);
});

test("what cannot run is refused at load, by name", async () => {
  const calling = (module, name) => fastEdge("(call $it)", { imports: `(import "${module}" "${name}" (func $it))` });
  const cases = [
    [
      asComponent(calling("gcore:fastedge/telepathy", "guess")),
      "it imports gcore:fastedge/telepathy, which edged does not",
    ],
    [asComponent(calling("gcore:fastedge/dictionary", "shout")), "it imports gcore:fastedge/dictionary.shout, which"],
    [calling("gcore:fastedge/dictionary", "get"), "as (), but that is (i32, i32, i32)"],
    [calling("wasi_ephemeral_nn", "load"), "it imports wasi:nn, and edged runs no machine-learning models"],
    [parse(SPLIT.replace('(export "gcore:fastedge/', '(export "a:b/')), "exports neither wasi:http/incoming-handler"],
    [parse(SPLIT).then((bytes) => bytes.subarray(0, 200)), "it is not a valid component"],
  ];
  for (const [module, message] of cases) {
    const { code, stderr } = await bench.command(bench.folder({ "a.wasm": await module }), ["inspect", "a.wasm"]);
    expect([code, stderr]).toEqual([2, expect.stringContaining(message)]);
  }
});
