import { expect, test } from "bun:test";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { httpWasm, tagger } from "../support/filters.ts";
import { freePort, mirror, open, serveHttp } from "../support/http.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { repeat, until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const held = [];
const origin = await serveHttp((incoming, outgoing) => {
  if (incoming.url === "/hold") held.push(outgoing);
  else if (incoming.url === "/echo") incoming.pipe(outgoing);
  else mirror(incoming, outgoing).catch(() => undefined);
});

function configOf(filter, site) {
  return { sites: [{ domains: ["*"], origin: origin.url, filters: [{ module: "guest.wasm", ...filter }], ...site }] };
}

function start(code, filter = {}, site = {}) {
  return bench.start(configOf(filter, site), { "guest.wasm": httpWasm(code) });
}

const report = (name, call) => `(call $set_header_value #1 '${name}' #4096 ${call})`;

/** Reads a body to its end, and writes each piece back twice. */
const double = (kind) => `(loop $more
  (local.set $read (call $read_body #${kind} BUFFER))
  ${`(call $write_body #${kind} #4096 (i32.wrap_i64 (local.get $read)))`.repeat(2)}
  (br_if $more (i64.eqz (i64.shr_u (local.get $read) (i64.const 32)))))`;

test("a guest reads and edits the request, and its early response headers and body survive", async () => {
  const request = `
    ${["method", "uri", "protocol_version", "source_addr", "config"].map((name) => report(name, `(call $get_${name} BUFFER)`)).join("")}
    (call $log #0 #4096 (i32.wrap_i64 (call $get_header_values #0 'X-Twice' BUFFER)))
    (call $log #0 #4096 (i32.wrap_i64 (call $get_header_names #0 BUFFER)))
    (call $set_method 'PUT') (call $set_uri '/moved?a=%26')
    (call $add_header_value #0 'x-twice' '3') (call $remove_header #0 'x-gone')
    (call $add_header_value #1 'set-cookie' 'a=1') (call $add_header_value #1 'set-cookie' 'b=2')
    (call $write_body #1 '  ')`;
  const node = await start({ request }, { config: "plain text" });
  const response = await node.request("/a?b", { headers: { "X-Twice": ["1", "2"], "x-gone": "1" } });
  expect(response.headers).toMatchObject({
    ...{ method: "GET", uri: "/a?b", protocol_version: "HTTP/1.1", config: "plain text", "set-cookie": ["a=1", "b=2"] },
    source_addr: expect.stringMatching(/^127\.0\.0\.1:\d+$/),
  });
  const { method, url, rawHeaders } = response.json();
  expect([response.text.slice(0, 3), method, url]).toEqual(["  {", "PUT", "/moved?a=%26"]);
  expect(rawHeaders.filter((_, index) => /^x-(twice|gone)$/i.test(rawHeaders[index - 1]))).toEqual(["1", "2", "3"]);
  await node.logged("1\x002\x00");
  await node.logged("host\x00x-twice\x00");
});

test("config can be read in the start section, and only buffering is granted", async () => {
  const node = await start(
    {
      start: "(global.set $kept (call $get_config BUFFER))",
      request: `(call $set_status_code (i32.add #400 (call $enable_features #7)))
        (call $write_body #1 #4096 (global.get $kept)) (return (i64.const 0))`,
    },
    { config: { deny: true } },
  );
  expect(await node.request("/")).toMatchObject({ status: 403, text: '{"deny":true}' });
});

test("bodies are rewritten both ways, up to the limit", async () => {
  const node = await start({ request: double(0), response: double(1) }, { limits: { body_bytes: 2_000_000 } });
  expect((await node.request("/echo", { body: "ab" })).text).toBe("abababab");
  expect((await node.request("/echo", { body: "a".repeat(400_000) })).text.length).toBe(1_600_000);
  expect((await node.request("/echo", { body: "a".repeat(1_500_000) })).error).toBe("body-too-large");
});

test("a body is buffered only as far as the guest reads it", async () => {
  const node = await start({ request: "(drop (call $read_body #0 BUFFER))" }, { limits: { body_bytes: 1_000_000 } });
  const body = "0123456789".repeat(500_000);
  const { headers, body: arrived } = (await node.request("/", { body })).json();
  expect([headers["content-length"], arrived === body]).toEqual(["5000000", true]);
  const outgoing = open(node.url, "/hold").end();
  (await until(() => held.pop())).write("first");
  const [incoming] = await once(outgoing, "response");
  expect(String((await once(incoming, "data"))[0])).toBe("first");
  outgoing.destroy();
});

test("the context comes back, with whether the next handler failed", async () => {
  const code = {
    request: "(return (i64.const 0x19000000001))",
    response: "(call $set_status_code (i32.add (local.get $context) (local.get $failed)))",
  };
  const routes = [{ path: "/down", origin: `http://127.0.0.1:${await freePort()}` }];
  const node = await start(code, {}, { routes });
  expect([(await node.request("/")).status, (await node.request("/down")).status]).toEqual([400, 401]);
});

test("an instance serves one request at a time, from a bounded pool, and no request sees another's bytes", async () => {
  const code = {
    request: "(global.set $kept (i32.wrap_i64 (call $read_body #0 BUFFER)))",
    response: "(call $write_body #1 #4096 (global.get $kept))",
  };
  const node = await start(code, { limits: { concurrency: 3 } });
  const responses = Array.from({ length: 12 }, (_, index) => node.request("/hold", { body: `body ${index}` }));
  for (let round = 0; round < 4; round++) {
    await until(() => held.length >= 3);
    await fetch(`${node.admin}/metrics`);
    expect(held).toHaveLength(3);
    for (const outgoing of held.splice(0).reverse()) outgoing.end("replaced");
  }
  expect((await Promise.all(responses)).map(({ text }) => text)).toEqual(responses.map((_, index) => `body ${index}`));
});

test("a request that waits too long for an instance is refused, even under on_failure: open", async () => {
  const node = await start({}, { on_failure: "open", limits: { concurrency: 1, timeout_ms: 500 } });
  const first = node.request("/hold");
  const outgoing = await until(() => held.pop());
  expect((await node.request("/")).error).toBe("overloaded");
  outgoing.end();
  await first;
});

test("the request's body is at its end once it has gone on", async () => {
  for (const request of ["", double(0)]) {
    const node = await start({ request, response: double(0) });
    expect((await node.request("/echo", { body: "a" })).text).toStartWith("a");
  }
});

test("a client that leaves gives its instance back", async () => {
  const node = await start({ request: double(0) }, { limits: { concurrency: 1 } });
  const waiting = open(node.url, "/hold")
    .on("error", () => undefined)
    .end();
  await until(() => held.pop());
  waiting.destroy();
  expect((await node.request("/echo", { body: "a" })).text).toBe("aa");
});

test.each([
  [{ request: "(unreachable)" }, "guest-trap"],
  [{ response: "(loop $ever (br $ever))" }, "guest-cpu"],
  [{ request: "(call $set_header_value #2 'a' 'b')" }, "guest-trap"],
  [{ request: "(call $write_body #0 #65000 #65000)" }, "guest-trap"],
])("%j gives %s, or is skipped", async (code, error) => {
  expect((await (await start(code)).request("/")).error).toBe(error);
  expect((await (await start(code, { on_failure: "open" })).request("/echo", { body: "kept" })).text).toBe("kept");
});

test("a guest that fails to start fails the load with its lines, and each kind of module has its own list", async () => {
  const check = (module, config = configOf({})) =>
    bench.command(bench.folder({ "guest.wasm": module, "node.yaml": nodeYaml(config) }), ["check"]);
  const failing = httpWasm({ start: "(call $log #2 'no rules') (unreachable)" });
  expect((await check(failing)).stderr).toMatch(/does not start.*\n.*error: no rules/);
  expect((await check(sayer("a"))).stderr).toContain("is a flare (flaron), not a filter");
  const asFlare = { sites: [{ domains: ["*"], flares: { a: { module: "guest.wasm" } } }] };
  expect((await check(tagger("a"), asFlare)).stderr).toContain("is a filter (http-wasm), not a flare");
  expect((await check(tagger("a"), configOf({ routes: ["typo"] }))).stderr).toContain('no route named "typo"');
});

test("memory stays flat over 1,000 reloads that each change the filter", async () => {
  // Each instance fills 1 MiB, so keeping the old ones would add 600.
  const node = await start({
    start: "(drop (memory.grow #16)) (memory.fill #65536 #1 #1048576)",
    request: "(call $add_header_value #0 'x-tag' #4096 (call $get_config BUFFER))",
  });
  let version = 0;
  const residentAfter = async (reloads) => {
    await repeat(reloads, 1, async () => {
      await Bun.write(`${node.folder}/node.yaml`, nodeYaml(configOf({ config: `${++version}` })));
      await node.api("reload", {});
      expect((await node.request("/")).json().headers["x-tag"]).toBe(`${version}`);
    });
    return Number(/VmRSS:\s+(\d+)/.exec(readFileSync(`/proc/${node.process.pid}/status`, "utf8"))[1]) / 1024;
  };
  const warm = await residentAfter(400);
  expect((await residentAfter(600)) - warm).toBeLessThan(200);
});
