import { describe, expect, test } from "bun:test";
import { spawn } from "node:child_process";
import { readdirSync, renameSync, rmSync } from "node:fs";
import { join } from "node:path";
import * as v from "valibot";
import { API } from "../../src/node/admin/api.ts";
import { mirror, request, serveHttp } from "../support/http.ts";
import { nodeYaml, workbench, writeFiles } from "../support/node.ts";
import { PROBE, probe, probeAt } from "../support/probe.ts";
import { run, testWith } from "../support/tools.ts";
import { repeat, until } from "../support/wait.ts";

const bench = workbench();
const origin = await serveHttp(mirror);
const node = await bench.serve(
  { probe: probe({ allowed_fetch_urls: [origin.url], limits: { store_writes: 2000, cpu_ms: 300 } }) },
  { name: "main", domains: ["127.0.0.1"], origin: origin.url, spark: { max_value_bytes: 100 } },
  { log: { access: true }, cluster: { listen: "127.0.0.1:0" } },
);
const guest = probeAt(node, "/probe");
const edged = (...args) => bench.command(node.folder, args);
const SITE = ["--domain", "127.0.0.1"];
const failure = (code, words) => ({ code, stdout: "", stderr: expect.stringContaining(words) });

describe.each(["spark", "plasma"])("edged %s", (store) => {
  test("shares raw values with flares", async () => {
    const bytes = Buffer.from([0, 255, 10]);
    expect((await bench.command(node.folder, [store, "set", "raw", ...SITE], { input: bytes })).code).toBe(0);
    expect((await guest.bytes([[`${store}_get`, "raw"]]))[0].subarray(-3)).toEqual(bytes);
    const reader = bench.spawn(node.folder, [store, "get", "raw", ...SITE]);
    expect([await reader.exited, Buffer.concat(reader.chunks)]).toEqual([0, bytes]);
    await edged(store, "delete", "raw", ...SITE);
    expect(await edged(store, "get", "raw", ...SITE)).toEqual(failure(1, "has no key raw"));
  });

  test("lists every key, over several pages", async () => {
    const keys = Array.from({ length: 1500 }, (_, index) => `many:${String(index).padStart(4, "0")}`);
    await guest.texts([...keys, "other"].map((key) => [`${store}_set`, key, "v", ...(store === "spark" ? [0] : [])]));
    expect((await edged(store, "list", "many:", "--domain", "main")).stdout).toBe(`${keys.join("\n")}\n`);
  });
});

test("store commands keep to the site's rules", async () => {
  await edged("spark", "set", "brief", "v", "--ttl", "10m", ...SITE);
  expect((await guest.bytes([["spark_get", "brief"]]))[0].readUInt32LE()).toBeWithin(500, 601);
  await guest.one("plasma_increment", "n", -7);
  expect(JSON.parse((await edged("plasma", "get", "n", "--json", ...SITE)).stdout).counter).toBe("-7");
  expect(await edged("spark", "set", "a/b", "v", ...SITE)).toEqual(failure(2, "a key is 1 to 256"));
  expect(await edged("spark", "set", "k", "v".repeat(101), ...SITE)).toEqual(failure(2, "spark.max_value_bytes"));
  expect(await edged("spark", "list", "--domain", "unknown.test")).toEqual(failure(1, "this node has 127.0.0.1"));
});

test("a request has one ID in its response, its log lines, and what it causes; its trace goes along too", async () => {
  const trace = { traceparent: `00-${"a".repeat(32)}-${"b".repeat(16)}-01`, tracestate: "k=v" };
  const proxied = await node.request("/", { headers: { ...trace, "x-request-id": "bad id!" } });
  expect(proxied.json().headers).toMatchObject({ ...trace, "x-request-id": proxied.headers["x-request-id"] });
  expect(proxied.headers["x-request-id"]).toMatch(/^[0-9a-f]+-\d+$/);

  const steps = [
    ["log_info", "traced"],
    ["beam_fetch", origin.url, ""],
  ];
  const fetched = async (headers) => JSON.parse(JSON.parse((await guest.texts(steps, { headers }))[0]).body).headers;
  expect(await fetched({ ...trace, "x-request-id": "mine-1" })).toMatchObject({ ...trace, "x-request-id": "mine-1" });
  await node.logged(/request.*mine-1/);
  expect(node.logs.filter(({ request_id }) => request_id === "mine-1").map(({ msg }) => msg)).toEqual([
    "traced",
    "request",
  ]);
  expect((await fetched({ traceparent: "nonsense" })).traceparent).toBeUndefined();
});

test("logs --follow shows past and new lines as text, until the node stops", async () => {
  const own = await bench.serve({ probe: probe() });
  const say = (text) => probeAt(own, "/probe").send([["log_warn", text]]);
  await say("before");
  const follower = bench.spawn(own.folder, ["logs", "--follow", "--flare", "probe"]);
  await until(() => follower.stdout.includes("before"));
  await say("after \x1b[2J\nforged");
  await until(() => follower.stdout.includes("after"));
  expect(follower.stdout).toMatch(/^[\d:.]+ WARN {2}before .*\n[\d:.]+ WARN {2}after \\u001b\[2J\\u000aforged .*\n$/);
  expect(JSON.parse((await bench.command(own.folder, ["logs", "--json", "-n", "1"])).stdout).msg).toStartWith("after");
  expect([await own.stop(), await follower.exited, own.stdout.includes("cut off")]).toEqual([0, 1, false]);
});

test("a log reader that has stalled holds up no request", async () => {
  const own = await bench.serve({ probe: probe() });
  own.process.stdout.pause();
  await repeat(40, 2, () => probeAt(own, "/probe").texts(Array(100).fill(["log_info", 0, 4000])));
  expect((await request(own.admin, "/metrics")).text).toMatch(/^edged_log_dropped_lines_total [1-9]/m);
  own.process.stdout.resume();
  await own.logged("log lines were dropped");
});

describe("metrics", () => {
  const scrape = async () => (await request(node.admin, "/metrics")).text;

  test("count requests, traps, CPU and stores, under labels that clients cannot multiply", async () => {
    await Promise.all([guest.send([["trap"]]), guest.send([["spin"]]), guest.one("spark_set", "k", "v", 0)]);
    await repeat(5, 1, (index) => node.request(`/path-${index}`, { headers: { host: `host-${index}` } }));
    const text = await scrape();
    const value = (series) =>
      Number(
        text
          .split("\n")
          .find((line) => line.startsWith(`${series} `))
          ?.slice(series.length),
      );
    expect(value('edged_requests_total{site="",code="404"}')).toBe(5);
    expect(value('edged_request_errors_total{site="main",error="guest-cpu"}')).toBe(1);
    expect(value('edged_flare_traps_total{site="main",flare="probe"}')).toBe(1);
    expect(value('edged_flare_cpu_seconds_total{site="main",flare="probe"}')).toBeGreaterThan(0.25);
    expect(value('edged_store_used_bytes{site="main",store="spark"}')).toBeGreaterThan(64);
    expect(value('edged_members{state="alive"}')).toBe(1);
    expect(text).not.toMatch(/host-\d|path-\d/);
    expect(await until(async () => (await node.api("traffic")).json().find(({ errors }) => errors > 0))).toHaveProperty(
      "p99_ms",
    );
  });

  testWith("promtool")("are accepted by promtool", async () => {
    expect(await run("promtool", ["check", "metrics"], { input: await scrape() })).toEqual({
      code: 0,
      stdout: "",
      stderr: "",
    });
  });
});

describe("the admin API", () => {
  test("is described by its OpenAPI document, and every operation there needs the token", async () => {
    const { paths } = (await request(node.admin, "/openapi.json")).json();
    const operations = Object.entries(paths).flatMap(([path, methods]) =>
      Object.keys(methods).map((method) => [path, method]),
    );
    expect(operations).toHaveLength(Object.keys(API).length + 2);
    for (const [path, method] of operations) {
      expect((await request(node.admin, path, { method })).status).toBe(path.startsWith("/v1/") ? 401 : 200);
    }
    for (const name of ["status", "traffic", "flares"])
      expect(v.is(API[name].output, (await node.api(name)).json())).toBe(true);
  });

  test("refuses a page of another origin, even with the token, and sends no CORS header", async () => {
    for (const headers of [{ origin: "http://evil.test" }, { origin: "null" }, { "sec-fetch-site": "same-site" }]) {
      const response = await node.api("reload", {}, { headers });
      expect([response.status, response.headers["access-control-allow-origin"]]).toEqual([403, undefined]);
    }
    expect((await node.api("status", undefined, { headers: { origin: node.admin } })).status).toBe(200);
  });

  test("a dashboard link signs in once, and does not hold the admin token", async () => {
    const code = (await edged("dashboard", "--no-open")).stdout.trim().split("#code=")[1];
    const status = async (token) =>
      (await request(node.admin, "/v1/status", { headers: { authorization: `Bearer ${token}` } })).status;
    const signIn = () => request(node.admin, "/session", { body: JSON.stringify({ code }) });
    expect([await status(code), await status((await signIn()).json().token), (await signIn()).status]).toEqual([
      401, 200, 401,
    ]);
  });
});

test("edged reload reports a bad file, though it cannot be loaded, and what takes a restart", async () => {
  const own = await bench.serve({ probe: probe() });
  writeFiles(own.folder, { "node.yaml": nodeYaml({ sitez: [] }) });
  expect(await bench.command(own.folder, ["reload"])).toEqual(failure(2, "sitez: unknown key"));
  expect(await probeAt(own, "/probe").one("req_method")).toBe("POST");
  writeFiles(own.folder, { "node.yaml": nodeYaml({ listen: { http: "127.0.0.1:1" } }) });
  expect(await bench.command(own.folder, ["reload"])).toEqual(
    failure(0, "listen.http has changed, which takes a restart"),
  );
});

test("a backup taken under writes is consistent, and restores stores, flares and secrets", async () => {
  const own = await bench.start({});
  const settings = { ...probe({ allowed_secrets: ["key"] }), module: undefined };
  await own.deploy(PROBE, { domain: "*", name: "probe", settings });
  await own.api("secrets?domain=*&name=key", undefined, { method: "PUT", body: "value" });
  let writing = true;
  let written = 0;
  const writers = repeat(4, 4, async () => {
    while (writing)
      await probeAt(own, "/").texts([
        ["spark_set", `k${written++}`, "v", 0],
        ["plasma_increment", "n", 1],
      ]);
  });
  await until(() => written > 100);
  expect((await bench.command(own.folder, ["backup", "saved"])).code).toBe(0);
  writing = false;
  await writers;
  expect(await bench.command(own.folder, ["backup", "saved"])).toEqual(failure(1, "saved is not empty"));
  expect(readdirSync(join(own.folder, "data"))).not.toContain("snapshot");

  await own.stop();
  rmSync(join(own.folder, "data"), { recursive: true });
  renameSync(join(own.folder, "saved"), join(own.folder, "data"));
  const [keys, total, secret] = await probeAt(await bench.restart(own), "/").bytes([
    ["spark_list"],
    ["plasma_get", "n"],
    ["secret_get", "key"],
  ]);
  expect([JSON.parse(keys).length, String(secret)]).toEqual([Number(total.readBigInt64LE()), "value"]);
  expect(JSON.parse(keys).length).toBeGreaterThan(90);
});

testWith("python3").each(["a path", "an abstract name"])(
  "systemd is told of readiness and stopping at %s",
  async (kind) => {
    const folder = bench.folder({ "node.yaml": nodeYaml({}) });
    const address = kind === "a path" ? join(folder, "notify") : `@edged-test-${crypto.randomUUID()}`;
    const program = `import socket, sys
s = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM); s.settimeout(60); s.bind(sys.argv[1].replace("@", "\\0")); print("bound", flush=True)
for _ in range(2): print(s.recv(99).decode(), flush=True)`;
    let heard = "";
    spawn("python3", ["-c", program, address]).stdout.on("data", (chunk) => {
      heard += chunk;
    });
    await until(() => heard);
    const own = await bench.spawn(folder, ["run"], { env: { NOTIFY_SOCKET: address } }).ready();
    await until(() => heard.includes("READY=1"));
    await own.stop();
    expect(await until(() => heard.includes("STOPPING") && heard)).toMatch(/^bound\sREADY=1\sSTOPPING=1/);
  },
);
