import { describe, expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { exportJWK, generateKeyPair, SignJWT } from "jose";
import { examplePath } from "../../scripts/examples.ts";
import { mirror, open, openSocket, request, serveHttp } from "../support/http.ts";
import { nodeYaml, siteOf, workbench } from "../support/node.ts";
import { probe, probeAt, script } from "../support/probe.ts";
import { repeat, until } from "../support/wait.ts";
import { flare, sayer } from "../support/wasm.ts";

const bench = workbench();
const example = (name, grants) => ({ module: readFileSync(examplePath(name)), ...grants });

test("a flare uses up to its threads, counts exactly in plasma, and gives the surplus up at a reload", async () => {
  const config = (threads) => siteOf({ n: example("plasma-counter", { writes_plasma_kv: true, threads }) });
  const log = { level: "debug" };
  const node = await bench.start({ log, sites: [config(3).site] }, config(3).files);
  await repeat(1000, 32, () => node.request("/n"));
  expect(node.logs.filter(({ msg }) => msg === "started the flare's Worker")).toHaveLength(3);
  await node.reload({ "node.yaml": nodeYaml({ log, sites: [config(1).site] }) });
  await node.logged("retired the flare's Worker");
  expect((await node.request("/n")).json()).toEqual({ visits: 1001 });
});

test("gateway threads serve flares, origins and WebSockets under one exact limit, on a port of their own", async () => {
  const limits = [{ max_value: 50, seconds: 86_400 * 365 }];
  const settings = { origin: (await serveHttp(mirror)).url, filters: [{ use: "rate-limit", config: { limits } }] };
  const node = await bench.serve({ hello: example("hello"), echo: example("websocket-echo") }, settings, {
    listen: { threads: 3 },
  });
  const body = "x".repeat(3_000_000);
  expect((await node.request("/origin", { body })).json().body === body).toBe(true);
  const { socket, next, closed } = await openSocket(node.url, "/echo");
  socket.send("hi");
  expect(await next()).toBe("hi");
  const statuses = await repeat(200, 32, async () => (await node.request("/hello")).status);
  expect(statuses.filter((status) => status === 200)).toHaveLength(48);
  const rival = bench.folder({ "node.yaml": nodeYaml({ listen: { http: new URL(node.url).host, threads: 2 } }) });
  expect((await bench.command(rival, ["run"])).stderr).toContain("in use");
  expect([await node.stop(), (await closed).code]).toEqual([0, 1001]);
});

test("a large memory is as clean after a reset as a small one", async () => {
  const module = flare(
    `(loop
      (if (i32.load8_u (local.get $i)) (then unreachable))
      (i32.store8 (local.get $i) (i32.const 1))
      (br_if 0 (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1021))) (i32.const 2621440))))
    (call $resp_body_set (i32.const 1300000) (i32.const 4))`,
    { pages: 40, definitions: '(data (i32.const 1300000) "kept")' },
  );
  const node = await bench.serve({ large: { module } });
  expect(await repeat(5, 1, async () => (await node.request("/large")).text)).toEqual(Array(5).fill("kept"));
});

test("requests deep in a queue are dropped when their clients leave", async () => {
  const held = [];
  const origin = await serveHttp((_, outgoing) => (held.length === 0 ? held.push(outgoing) : outgoing.end()));
  const node = await bench.serve({ probe: probe({ allowed_fetch_urls: [origin.url], limits: { concurrency: 1 } }) });
  const body = script([
    ["beam_fetch", origin.url, ""],
    ["plasma_increment", "n", 1],
  ]);
  const requests = Array.from({ length: 300 }, () =>
    open(node.url, "/probe", { method: "POST" })
      .on("error", () => undefined)
      .end(body),
  );
  await until(async () => (await node.api("flares")).json()[0].queued === 300 && held.length > 0);
  const sockets = () => readdirSync(`/proc/${node.process.pid}/fd`).length;
  const before = sockets();
  for (const request of requests) request.destroy();
  await until(() => sockets() <= before - 300);
  held[0].end();
  expect((await probeAt(node, "/probe").totals([["plasma_get", "n"]]))[0]).toBeLessThan(150n);
});

describe("three gateway threads", async () => {
  const held = [];
  const pair = await generateKeyPair("ES256");
  let keySet = JSON.stringify({ keys: [await exportJWK(pair.publicKey)] });
  const origin = await serveHttp((incoming, outgoing) =>
    incoming.url === "/held" ? held.push(outgoing) : outgoing.end(keySet),
  );
  const named = (name) => ({ routes: [name], name });
  const settings = (word) => {
    const { files, site } = siteOf({
      say: { module: sayer(word) },
      count: example("spark-counter", { writes_spark_kv: true }),
      echo: example("websocket-echo", { limits: { connections: 7 } }),
      probe: probe({ allowed_fetch_urls: [`${origin.url}/*`], limits: { queue: 5 } }),
    });
    const routes = [
      ...site.routes,
      ...["keyed", "once", "asked", "signed"].map((name) => ({ path: `/${name}`, name })),
    ];
    const limits = [{ max_value: 9, seconds: 86_400, variables: ["req.headers.x-user"] }];
    const service = {
      endpoint_mode: "forward_auth",
      endpoint: { service_name: "auth", path: "/held" },
      timeout: 60_000,
    };
    const filters = [
      { use: "rate-limit", config: { limits }, ...named("keyed") },
      { use: "jwt-auth", config: { providers: [{ issuer: "idp", jwks_uri: origin.url }] }, ...named("signed") },
      { use: "replay-protection", ...named("once") },
      { use: "ext-auth", config: { http_service: service }, limits: { queue: 4 }, ...named("asked") },
    ];
    const sites = [{ ...site, origin: origin.url, routes, filters }];
    return [{ listen: { threads: 3 }, log: { access: true }, upstreams: { auth: origin.url }, sites }, files];
  };
  const node = await bench.start(...settings("one"));
  /** Each request has a connection of its own, so the kernel spreads them over the threads. */
  const spread = (count, path, options) => repeat(count, count, () => node.request(path, { agent: false, ...options }));
  const tally = (responses, status) => responses.filter((response) => response.status === status).length;

  test("all serve, and their metrics and access logs add up", async () => {
    const ids = (await spread(90, "/say/counted")).map(({ headers }) => headers["x-request-id"]);
    expect([new Set(ids).size, new Set(ids.map((id) => id.split("-")[0])).size]).toEqual([90, 3]);
    const { text } = await request(node.admin, "/metrics");
    expect(text).toContain('edged_requests_total{site="*",code="200"} 90\n');
    expect(text).toContain('edged_flare_invocations_total{site="*",flare="say"} 90\n');
    await until(() => node.logs.filter(({ path }) => path === "/say/counted").length === 90);
  });

  test("hold a rate limit exactly, through a reload too", async () => {
    const admitted = async (user) => tally(await spread(40, "/keyed", { headers: { "x-user": user } }), 200);
    expect(await Promise.all(["a", "b"].map(admitted))).toEqual([9, 9]);
    await node.reload({});
    expect(await Promise.all(["a", "c"].map(admitted))).toEqual([0, 9]);
  });

  test("all keep a provider's keys that one of them has fetched", async () => {
    const token = await new SignJWT({ iss: "idp" })
      .setProtectedHeader({ alg: "ES256" })
      .setExpirationTime("1h")
      .sign(pair.privateKey);
    const options = { headers: { authorization: `Bearer ${token}` } };
    expect(tally(await spread(1, "/signed", options), 200)).toBe(1);
    keySet = "the provider is down";
    expect(tally(await spread(30, "/signed", options), 200)).toBe(30);
  });

  test("take a nonce once", async () => {
    expect(tally(await spread(40, "/once", { headers: { "x-higress-nonce": "the-same-nonce" } }), 200)).toBe(1);
  });

  test.each([
    ["a flare's queue", "/probe", 5, { body: script([["beam_fetch", `${origin.url}/held`, ""]]) }],
    ["a policy's calls", "/asked", 4, {}],
  ])("hold %s to its bound, and give the places back", async (_, path, bound, options) => {
    for (let round = 0; round < 2; round++) {
      const answered = [];
      const all = repeat(30, 30, async () => answered.push(await node.request(path, { agent: false, ...options })));
      await until(() => answered.length + held.length === 30);
      expect([held.length, tally(answered, 503)]).toEqual([bound, 30 - bound]);
      for (const outgoing of held.splice(0)) outgoing.end();
      await all;
    }
  });

  test("hold a flare's WebSockets to their bound", async () => {
    const opened = (await repeat(30, 30, () => openSocket(node.url, "/echo").catch(() => undefined))).filter(Boolean);
    expect(opened).toHaveLength(7);
    for (const { socket } of opened) socket.close();
    await until(async () => (await node.api("flares")).json().every(({ connections }) => connections === 0));
  });

  test("share one Worker, so that a spark read and write is atomic", async () => {
    expect(new Set((await spread(120, "/count")).map((response) => response.json().visits)).size).toBe(120);
  });

  test("all serve the new version once a reload is done", async () => {
    await node.reload(settings("two")[1]);
    expect(new Set((await spread(60, "/say")).map(({ text }) => text))).toEqual(new Set(["two"]));
  });

  test("all finish their requests when the node stops", async () => {
    const responses = spread(30, "/held");
    await until(() => held.length === 30);
    const exited = node.stop();
    await node.logged("stopping");
    for (const outgoing of held.splice(0)) outgoing.end();
    expect([tally(await responses, 200), await exited, node.stdout.includes("cut off")]).toEqual([30, 0, false]);
  });
});
