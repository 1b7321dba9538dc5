/** The hello flare beside workerd running the same module, and beside bare Bun.serve. */
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { examplePath } from "../examples.ts";
import { ensure, folderWith, freePort, median, ROOT, type Row, Server } from "./harness.ts";
import { type Load, wrk } from "./wrk.ts";

const ROUNDS = 5;
const WARM_UP_SECONDS = 2;
const SECONDS = 5;

function edged(): Promise<Server> {
  const flares = { hello: { module: examplePath("hello") } };
  return Server.edged({ sites: [{ domains: ["*"], flares, routes: [{ path: "/*", flare: "hello" }] }] });
}

async function workerd(): Promise<Server> {
  const port = await freePort();
  const folder = folderWith({
    "shim.js": readFileSync(join(import.meta.dirname, "workerd-shim.js")),
    "flare.wasm": readFileSync(examplePath("hello")),
    "config.capnp": `using Workerd = import "/workerd/workerd.capnp";
      const config :Workerd.Config = (
        services = [(name = "main", worker = (compatibilityDate = "2026-01-01", modules = [
          (name = "shim.js", esModule = embed "shim.js"), (name = "flare.wasm", wasm = embed "flare.wasm")]))],
        sockets = [(name = "http", address = "127.0.0.1:${port}", http = (), service = "main")]);`,
  });
  const platform = process.arch === "arm64" ? "linux-arm64" : "linux-64";
  const program = join(ROOT, `node_modules/@cloudflare/workerd-${platform}/bin/workerd`);
  return Server.start([program, "serve", "config.capnp"], folder, port);
}

async function bareBun(): Promise<Server> {
  const port = await freePort();
  const source = `const headers = { "content-type": "text/plain; charset=utf-8" };
    Bun.serve({ hostname: "127.0.0.1", port: ${port},
      fetch: ({ url }) => new Response("Hello from edged! You asked for " + url + "\\n", { headers }) });`;
  return Server.start([process.execPath, "server.js"], folderWith({ "server.js": source }), port);
}

async function measure(start: () => Promise<Server>): Promise<Load> {
  await using server = await start();
  const url = `${server.url}/hello`;
  await wrk(url, WARM_UP_SECONDS);
  const load = await wrk(url, SECONDS);
  ensure(await (await fetch(url)).text(), `Hello from edged! You asked for ${url}\n`);
  return load;
}

export async function hello(): Promise<Row[]> {
  const contenders = [
    { name: "edged", start: edged, loads: [] as Load[] },
    { name: "workerd, reused instance", start: workerd, loads: [] as Load[] },
    { name: "bare Bun.serve", start: bareBun, loads: [] as Load[] },
  ];
  for (let round = 0; round < ROUNDS; round++) {
    for (const { start, loads } of contenders) loads.push(await measure(start));
  }
  const count = (value: number): string => Math.round(value).toLocaleString("en");
  const [ours = 0, theirs = 0, ceiling = 0] = contenders.map(({ loads }) => median(loads.map((l) => l.perSecond)));
  return [
    ...contenders.map(({ name, loads }): Row => {
      const rates = loads.map(({ perSecond }) => perSecond);
      const range = `${count(Math.min(...rates))} to ${count(Math.max(...rates))}`;
      return [
        name,
        `${count(median(rates))} requests/s (${range}), p99 ${median(loads.map((l) => l.p99Ms)).toFixed(1)} ms`,
      ];
    }),
    ["edged against workerd", `${(ours / theirs).toFixed(1)} times`],
    ["edged against Bun.serve", `${Math.round((100 * ours) / ceiling)}%`],
  ];
}
