import { expect, test } from "bun:test";
import { createHash, createHmac } from "node:crypto";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import { compileAssemblyScript, EXAMPLES, examplePath } from "../../scripts/examples.ts";
import { openSocket, request } from "../support/http.ts";
import { isolatedCommand, nodeYaml, ROOT, TARGET, workbench } from "../support/node.ts";
import { repeat } from "../support/wait.ts";

const bench = workbench();
const { sites } = parse(readFileSync(join(ROOT, "examples/node.yaml"), "utf8"));
const modules = Object.fromEntries(EXAMPLES.map((name) => [`build/${name}.wasm`, readFileSync(examplePath(name))]));

// Neither of the last two files may affect the binary.
const traps = TARGET === "binary" ? { "bunfig.toml": 'preload = ["./missing.js"]', ".env": "EDGED_CONFIG=none" } : {};
const folder = bench.folder({ ...modules, "node.yaml": nodeYaml({ sites }), ...traps });
const node = await bench.spawn(folder, ["run"], { command: isolatedCommand(folder) }).ready();

test("the admin listener is healthy once the node serves", async () => {
  expect(await request(node.admin, "/healthz")).toMatchObject({ status: 200, text: "ok\n" });
  expect((await request(node.admin, "/hello")).status).toBe(404);
});

test("hello greets with the URL", async () => {
  const response = await node.request("/hello?a=1");
  expect(response.text).toBe(`Hello from edged! You asked for ${node.url}/hello?a=1\n`);
  expect(response.headers["content-type"]).toBe("text/plain; charset=utf-8");
});

test.each(["spark-counter", "plasma-counter"])("%s counts 10,000 concurrent requests through kill -9", async (name) => {
  const first = await bench.start({ sites }, modules);
  const counts = await repeat(10_000, 64, async () => (await first.request(`/${name}`)).json().visits);
  expect(counts.sort((a, b) => a - b)).toEqual(Array.from({ length: 10_000 }, (_, index) => index + 1));
  await first.stop("SIGKILL");
  const second = await bench.restart(first);
  expect((await second.request(`/${name}`)).json()).toEqual({ visits: 10_001 });
  expect((await node.request(`/${name}`)).json()).toEqual({ visits: 1 });
});

test("secret-jwt signs a token that verifies", async () => {
  expect((await node.request("/secret-jwt")).status).toBe(400);
  const token = (await node.request("/secret-jwt", { headers: { "x-user": 'a "quoted" name' } })).text;
  const [header, claims, signature] = token.split(".");
  expect(signature).toBe(createHmac("sha256", "only-an-example").update(`${header}.${claims}`).digest("base64url"));
  const { sub, iat, exp } = JSON.parse(Buffer.from(claims, "base64url").toString());
  expect([sub, exp - iat]).toEqual(['a "quoted" name', 300]);
});

test("websocket-echo echoes text and binary, and refuses plain HTTP", async () => {
  const { socket, next } = await openSocket(node.url, "/websocket-echo");
  socket.send("héllo");
  socket.send(Buffer.from("bytes"));
  expect([await next(), await next()]).toEqual(["héllo", Buffer.from("bytes")]);
  socket.close(4001);
  await node.logged("closed with 4001");
  expect(await node.request("/websocket-echo")).toMatchObject({ status: 426, error: "upgrade-required" });
});

test("beam-fetch relays what it may fetch, and nothing else", async () => {
  const relayed = await node.request(`/beam-fetch?url=${encodeURIComponent(`${node.url}/hello`)}`);
  expect(relayed.text).toBe(`Hello from edged! You asked for ${node.url}/hello\n`);
  expect(relayed.headers["x-fetched-type"]).toBe("text/plain; charset=utf-8");
  expect((await node.request(`/beam-fetch?url=${node.admin}/healthz`)).status).toBe(502);
});

test("edge-ops shows each helper", async () => {
  expect((await node.request("/edge-ops")).json()).toEqual({
    input: "on the edge",
    sha256: createHash("sha256").update("on the edge").digest("hex"),
    base64: btoa("on the edge"),
    hex: Buffer.from("on the edge").toString("hex"),
    url: "on%20the%20edge",
    random: expect.stringMatching(/^[0-9a-f]{16}$/),
    uuid: expect.stringMatching(/^[0-9a-f]{8}-[0-9a-f]{4}-7/),
    ulid: expect.stringMatching(/^\w{26}$/),
    ksuid: expect.stringMatching(/^\w{27}$/),
    nanoid: expect.stringMatching(/^[\w-]{21}$/),
    snowflake: expect.stringMatching(/^\d+$/),
    time: expect.stringMatching(/^\d{4}-.*Z$/),
  });
});

test("the parts of the binding that no example uses work too", async () => {
  const output = join(bench.folder(), "binding.wasm");
  await compileAssemblyScript(join(ROOT, "test/guests/binding.ts"), output);
  const grants = { writes_spark_kv: true, writes_plasma_kv: true, requires_body: true, allowed_secrets: ["key"] };
  const secrets = { key: { value: "k" } };
  const own = await bench.serve({ binding: { module: readFileSync(output), ...grants } }, { secrets });

  expect((await own.request("/binding", { method: "PUT", body: "é" })).json()).toEqual({
    request: "PUT é",
    spark: "a,b 60 -5 b",
    plasma: "v p 0 ",
    secret: "k",
    hmac: createHmac("sha256", "k").update("x").digest("hex"),
    sealed: 'a\n"b"',
    decoded: "hi hi",
  });
  expect(await own.request("/binding", { method: "DELETE" })).toMatchObject({ status: 500, error: "guest-trap" });
  await own.logged(/aborted at .*binding.ts:\d+:\d+: not this method/);
  await own.logged("traced 1.5");
});

test("the two filters guard and time the hello flare", async () => {
  expect((await node.request("/filtered", { headers: { "x-api-key": "only-an" } })).status).toBe(401);
  const { status, headers } = await node.request("/filtered", { headers: { "x-api-key": "only-an-example" } });
  expect([status, headers["x-admitted-by"]]).toEqual([200, "proxy-wasm-filter"]);
  expect(headers["server-timing"]).toMatch(/^hello;dur=\d+$/);
});

test("every example ships a scenario that passes", async () => {
  const { code, stdout, stderr } = await bench.command(folder, ["test", join(ROOT, "examples")]);
  expect([code, stderr, stdout.match(/^(?!pass).+/gm)]).toEqual([
    0,
    `${EXAMPLES.length} of ${EXAMPLES.length} passed\n`,
    null,
  ]);
});
