import { expect, test } from "bun:test";
import { statSync } from "node:fs";
import { join } from "node:path";
import { fastEdge, javaScriptApp } from "../support/components.ts";
import { buildFastEdgeGuest, tagger } from "../support/filters.ts";
import { mirror, openSocket, serveHttp } from "../support/http.ts";
import { nodeYaml, siteOf, workbench } from "../support/node.ts";
import { sayer } from "../support/wasm.ts";
import { descriptors, example, keepDoing, median, memoryMb } from "./support.ts";

const bench = workbench();
const MINUTES = Number(process.env.EDGED_SOAK_MINUTES ?? 30);
const origin = await serveHttp(mirror);

test("memory and descriptors stay flat under every ABI, with deploys and reloads", async () => {
  const limits = { cpu_ms: 5000 };
  const { files, site } = siteOf({
    counter: example("spark-counter", { writes_spark_kv: true }),
    echo: example("websocket-echo"),
    cache: { module: fastEdge("(call $incr 'n' #1L OUT)"), writes_spark_kv: true },
    script: { module: await javaScriptApp(), allowed_fetch_urls: [`${origin.url}/*`], limits },
  });
  const config = (turn) => {
    const filters = [
      { module: "tag.wasm", config: `turn-${turn}` },
      // Under a new name it gets a new Worker, which opens the database anew.
      {
        module: "reader.wasm",
        name: `reader-${turn}`,
        root_id: "reader",
        allowed_kv_stores: ["s"],
        routes: ["origin"],
        limits,
      },
    ];
    const routes = [...site.routes, { path: "/origin", name: "origin" }];
    return nodeYaml({
      log: { level: "warn" },
      sites: [{ ...site, origin: origin.url, routes, filters, secrets: { token: { value: "t" } } }],
    });
  };
  const modules = { ...files, "tag.wasm": tagger(), "reader.wasm": await buildFastEdgeGuest("key-value") };
  const node = await bench.spawn(bench.folder({ ...modules, "node.yaml": config(0) }), ["run"]).ready();
  const [done, failures] = [{ requests: 0, sockets: 0, deploys: 0, reloads: 0 }, []];
  const lane = (kind, pauseMs, task) =>
    keepDoing(async (turn) => {
      await task(turn).then(
        () => done[kind]++,
        (error) => failures.push(`${kind}: ${error}`),
      );
      await Bun.sleep(pauseMs);
    });
  const ensure = ({ status, error }) => status === 200 || Promise.reject(new Error(`${status} ${error}`));
  const get = (path, options) => () => node.request(path, options).then(ensure);
  await node.deploy(sayer("0"), { domain: "deployed.test", name: "app" });
  const stops = [
    ...["/counter", "/cache"].map((path) => lane("requests", 20, get(path))),
    lane("requests", 20, get("/origin", { body: "x".repeat(20_000), headers: { "x-store": "s" } })),
    lane("requests", 20, get("/", { headers: { host: "deployed.test" } })),
    lane("requests", 200, get(`/script/proxy?${origin.url}/`, { body: "x" })),
    lane("sockets", 100, async () => {
      const { socket, next } = await openSocket(node.url, "/echo");
      socket.send("hi");
      await next();
      socket.close();
    }),
    lane("deploys", 3000, (turn) => node.deploy(sayer(`${turn}`), { domain: "deployed.test", name: "app" })),
    lane("reloads", 20_000, async (turn) => {
      await Bun.write(join(node.folder, "node.yaml"), config(turn));
      await ensure(await node.api("reload", {}));
    }),
  ];
  const samples = [];
  while (samples.length < 60 * MINUTES) {
    await Bun.sleep(1000);
    samples.push({ mb: memoryMb(node), descriptors: descriptors(node) });
    if (samples.length % 60 === 0)
      console.log(
        samples.length / 60,
        median(samples.slice(-60).map(({ mb }) => mb)),
        "MB",
        samples.at(-1).descriptors,
        "descriptors",
      );
  }
  await Promise.all(stops.map((stop) => stop()));
  // The first sixth is for warming up.
  const sixth = samples.length / 6;
  const [early, late] = [1, 5].map((part) => {
    const some = samples.slice(part * sixth, (part + 1) * sixth);
    return { mb: median(some.map(({ mb }) => mb)), descriptors: median(some.map((sample) => sample.descriptors)) };
  });
  console.log(
    JSON.stringify({ ...done, early, late, databaseBytes: statSync(join(node.folder, "data/data.mdb")).size }),
  );
  const errors = node.logs.filter(({ level }) => level === "error");
  expect([...failures.slice(0, 10), ...errors.slice(0, 10)]).toEqual([]);
  expect([late.mb < 1.1 * early.mb, late.descriptors < early.descriptors + 10]).toEqual([true, true]);
});
