import { expect, test } from "bun:test";
import { readdirSync, readFileSync } from "node:fs";
import { examplePath } from "../../scripts/examples.ts";
import { mirror, open, openSocket, serveHttp } from "../support/http.ts";
import { nodeYaml, siteOf, workbench } from "../support/node.ts";
import { probe, probeAt, script } from "../support/probe.ts";
import { repeat, until } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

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

test("listener threads serve flares, origins and WebSockets under one exact limit, on a port of their own", async () => {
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
