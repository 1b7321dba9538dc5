import { expect, test } from "bun:test";
import { randomBytes } from "node:crypto";
import { once } from "node:events";
import { readdirSync, readFileSync, statSync } from "node:fs";
import { join } from "node:path";
import { javaScriptApp } from "../support/components.ts";
import { freePort, open, openSocket, serveHttp } from "../support/http.ts";
import { isolatedCommand, nodeYaml, workbench } from "../support/node.ts";
import { probe } from "../support/probe.ts";
import { repeat, settled, until } from "../support/wait.ts";

const bench = workbench();
const upstream = { written: 0, closed: 0 };
const origin = await serveHttp(async (incoming, outgoing) => {
  if (incoming.url !== "/flood")
    return void outgoing.setHeader("x-method", incoming.method).end(Buffer.concat(await incoming.toArray()));
  outgoing.on("close", () => upstream.closed++);
  for (const chunk = Buffer.alloc(1 << 16); !outgoing.destroyed; upstream.written += chunk.length) {
    await new Promise((resolve) => outgoing.write(chunk, () => setImmediate(resolve)));
  }
});
const closedPort = `http://127.0.0.1:${await freePort()}`;
const app = {
  module: "app.wasm",
  env: { GREETING: "héllo" },
  allowed_secrets: ["token"],
  allowed_kv_stores: ["default"],
  allowed_fetch_urls: [`${origin.url}/*`, `${closedPort}/*`],
  // The engine's first requests run in its interpreter.
  limits: { cpu_ms: 3000 },
};
const site = {
  domains: ["*"],
  secrets: { token: { value: "old", versions: [{ effective_at: 10, value: "new" }] } },
  flares: { app, hasty: { ...app, limits: { ...app.limits, timeout_ms: 3000 } } },
  routes: [
    { path: "/*", flare: "app" },
    { path: "/hasty/*", flare: "hasty" },
  ],
};
const content = { values: { a: "one" }, sorted_sets: { z: { one: 1, two: 2, three: 3 } }, filters: { b: ["x"] } };
const folder = bench.folder({
  "app.wasm": await javaScriptApp(),
  "node.yaml": nodeYaml({ sites: [site] }),
  "kv.json": JSON.stringify(content),
});
const command = isolatedCommand(folder);
const node = await bench.spawn(folder, ["run"], { command }).ready();
const backlog = async () => (await node.api("flares")).json().reduce((total, { queued }) => total + queued, 0);

test("a JavaScript app starts fresh for each request, and reads its variables, secrets and stores", async () => {
  const texts = await repeat(20, 4, async () => (await node.request("/hello?a", { headers: { "x-name": "b" } })).text);
  expect(new Set(texts)).toEqual(new Set([`1 ${node.url}/hello?a b`]));
  expect((await node.request("/settings")).json()).toEqual(["héllo", null, "new", "old"]);
  expect((await bench.command(folder, ["kv", "import", "kv.json", "--domain", "*"])).code).toBe(0);
  expect((await node.request("/kv?default")).json()).toEqual({
    values: ["one", null],
    keys: ["a", "b", "z"],
    ranged: [
      ["one", 1],
      ["two", 2],
    ],
    scanned: [
      ["two", 2],
      ["three", 3],
    ],
    filter: [true, false],
  });
  expect(await node.request("/kv?other")).toMatchObject({ status: 599, text: expect.stringMatching(/access denied/i) });
  expect((await node.logged("serving /kv")).flare).toBe("app");
});

test("bodies stream through it and its fetches, past the limits on whole ones", async () => {
  const body = randomBytes(12 * 1024 * 1024);
  for (const path of ["/echo", `/proxy?${origin.url}/`])
    expect((await node.request(path, { body })).bytes.equals(body)).toBe(true);
  expect((await node.request("/count", { body: body.subarray(0, 300_000) })).text).toBe("300000");
  expect((await node.request(`/proxy?${origin.url}/`)).headers["x-method"]).toBe("GET");

  const outgoing = open(node.url, "/echo", { method: "POST" });
  outgoing.write("first");
  const [incoming] = await once(outgoing, "response");
  expect(`${await once(incoming, "data")}`).toBe("first");
  outgoing.end("second");
  expect((await incoming.toArray()).join("")).toBe("second");
});

test("a guest that waits lets the next one run", async () => {
  const outgoing = open(node.url, "/count", { method: "POST" });
  outgoing.write("slow");
  await node.logged("serving /count", node.logs.length);
  expect((await node.request("/hello")).status).toBe(200);
  expect((await once(outgoing.end(), "response"))[0].resume().statusCode).toBe(200);
});

test("fetches keep to the grants", async () => {
  for (const url of [`${node.admin}/healthz`, `${closedPort}/`])
    expect((await node.request(`/proxy?${url}`)).status).toBe(599);
  await node.logged("no pattern allows the URL");
  await node.logged("ECONNREFUSED");
});

test("a client that does not read holds up the source, and one that leaves ends the guest's work", async () => {
  for (const path of [`/proxy?${origin.url}/flood`, "/endless"]) {
    const [incoming] = await once(open(node.url, path).end(), "response");
    expect(await settled(() => upstream.written)).toBeLessThan(64 * 1024 * 1024);
    incoming.destroy();
    await until(async () => (await backlog()) === 0 && upstream.closed === 1);
  }
});

test("the wall time ends a guest that waits, and cuts off a response that has begun", async () => {
  const [slept, endless] = await Promise.allSettled([node.request("/hasty/sleep"), node.request("/hasty/endless")]);
  expect([slept.value.error, endless.status]).toEqual(["guest-timeout", "rejected"]);
  await until(async () => (await backlog()) === 0);
});

test("an endless loop gets 503 and leaves the process idle, and memory is capped", async () => {
  expect(await node.request("/loop")).toMatchObject({ status: 503, error: "guest-cpu" });
  const seconds = () => {
    const [user, system] = readFileSync(`/proc/${node.process.pid}/stat`, "utf8").split(" ").slice(13, 15);
    return Math.floor((Number(user) + Number(system)) / 10);
  };
  await settled(seconds);
  expect((await node.request("/hog")).status).toBeGreaterThanOrEqual(500);
  expect((await node.request("/hello")).status).toBe(200);
});

test("a flare can become a component while it has a WebSocket open and a body on its way", async () => {
  const own = await bench.serve({ app: probe({ limits: app.limits }) });
  const { closed } = await openSocket(own.url, "/app/hello");
  const outgoing = open(own.url, "/app/count", { method: "POST" });
  outgoing.write("be");
  await own.reload({ "app.wasm": await javaScriptApp() });
  const [incoming] = await once(outgoing.end("fore"), "response");
  expect([(await incoming.toArray()).join(""), (await closed).code]).toEqual(["6", 1001]);
  await own.logged("serving /app/count");
  expect(own.stdout).not.toContain("serving /app/hello");
  await own.stop();
});

test("a second start does not transpile again", async () => {
  const entries = () =>
    readdirSync(join(folder, "data/components")).map((name) => [
      name,
      statSync(join(folder, "data/components", name)).ino,
    ]);
  const before = entries();
  await node.stop();
  const second = await bench.restart(node, { command });
  expect([before.length, entries(), (await second.request("/hello")).status]).toEqual([1, before, 200]);
  await second.stop();
});
