import { expect, test } from "bun:test";
import { once } from "node:events";
import { gzipSync } from "node:zlib";
import { connect, openSocket, rawExchange, serveHttp } from "../support/http.ts";
import { Frame, frame, rawSession, requestBlock } from "../support/http2.ts";
import { launcher, nodeYaml, workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { flare, sayer } from "../support/wasm.ts";
import { example, memoryMb } from "./support.ts";

const bench = workbench();
const MAX_PEAK_MB = 700;
const lines = (total, line) => Array.from({ length: total }, (_, index) => line(index)).join("\n");

/** Its exit code and message, with its CPU time and its peak memory. */
async function cost(files, ...args) {
  const child = Bun.spawn([...launcher(), ...args], {
    cwd: bench.folder(files),
    stdout: "ignore",
    stderr: "pipe",
    timeout: 60_000,
  });
  const [code, stderr] = [await child.exited, await child.stderr.text()];
  const { cpuTime, maxRSS } = child.resourceUsage();
  return {
    code,
    stderr,
    ms: Math.round(Number(cpuTime.total) / 1000),
    mb: Math.round(maxRSS / (maxRSS > 1e7 ? 2 ** 20 : 1024)),
  };
}

const config = (text) => [{ "node.yaml": text }, "check"];
const bomb = `a0: &a0 [x]\n${lines(30, (index) => `a${index + 1}: &a${index + 1} [${Array(9).fill(`*a${index}`)}]`)}`;

test.each([
  ["a configuration of 9 MiB", config("#".repeat(9 * 2 ** 20)), "larger than the limit"],
  ["an endless configuration", [{}, "check", "--config", "/dev/zero"], "larger than the limit"],
  ["aliases that expand to 9^30", config(bomb), "alias"],
  ["brackets nested 4 million deep", config(`sites: ${"[".repeat(4e6)}`), "nested"],
  ["lists nested 2 million deep", config("- ".repeat(2e6)), "nested"],
  ["a configuration of 4 million values", config(`sites: [${"0,".repeat(4e6)}]`), "too many"],
  ["a module of 65 MiB", [{ "a.wasm": Buffer.alloc(65 * 2 ** 20) }, "inspect", "a.wasm"], "larger than the limit"],
])("%s is refused under the memory cap", async (name, command, message) => {
  const { code, stderr, ms, mb } = await cost(...command);
  console.log(`${name}: ${ms} ms of CPU, ${mb} MB`);
  expect([code, stderr.slice(0, 300), mb < MAX_PEAK_MB]).toEqual([2, expect.stringContaining(message), true]);
});

test("headers, bodies, compressed bodies and frames past their limits are refused under the memory cap", async () => {
  const packed = gzipSync(Buffer.alloc(500 * 2 ** 20, " "));
  const origin = await serveHttp((_, outgoing) =>
    outgoing.setHeader("content-encoding", "gzip").setHeader("content-type", "application/json").end(packed),
  );
  const routes = [
    { path: "/probe", flare: "probe" },
    { path: "/echo", flare: "echo" },
    { path: "/masked", name: "masked" },
  ];
  const filters = [{ use: "ai-data-masking", routes: ["masked"], config: { deny_words: ["secret"], deny_raw: true } }];
  const node = await bench.serve(
    { probe: probe({ allowed_fetch_urls: [`${origin.url}/*`] }), echo: example("websocket-echo") },
    { origin: origin.url, routes, filters },
  );
  const startedAt = performance.now();
  expect(await rawExchange(node.url, `GET / HTTP/1.1\r\nHost: a\r\nX: ${"a".repeat(40_000)}\r\n\r\n`)).toStartWith(
    "HTTP/1.1 431",
  );
  expect((await node.request("/probe", { body: Buffer.alloc(11 * 2 ** 20) })).status).toBe(413);
  expect(await probeAt(node, "/probe").one("beam_fetch", origin.url, "")).toBeNull();
  const json = { "content-type": "application/json" };
  expect(
    (await node.request("/masked", { body: packed, headers: { ...json, "content-encoding": "gzip" } })).status,
  ).toBeGreaterThanOrEqual(400);
  for (const body of ["{}", "[".repeat(2e6) + "]".repeat(2e6)])
    expect((await node.request("/masked", { body, headers: json })).status).toBeGreaterThanOrEqual(400);
  const { socket, closed } = await openSocket(node.url, "/echo");
  socket.send(Buffer.alloc(11 * 2 ** 20));
  expect((await closed).code).toBe(1009);
  console.log(`all of them: ${Math.round(performance.now() - startedAt)} ms, ${memoryMb(node, "VmHWM")} MB`);
  expect(memoryMb(node, "VmHWM")).toBeLessThan(MAX_PEAK_MB);
});

const site = (settings) => [
  { "a.wasm": sayer("a"), "node.yaml": nodeYaml({ sites: [{ domains: ["*"], ...settings }] }) },
  "check",
];
const numbered = (total, entry) => Array.from({ length: total }, (_, index) => entry(index));

test.each([
  ["routes", 5000, (total) => site({ routes: numbered(total, (index) => ({ path: `/r${index}` })) })],
  [
    "flares",
    2000,
    (total) => site({ flares: Object.fromEntries(numbered(total, (index) => [`f${index}`, { module: "a.wasm" }])) }),
  ],
  [
    "sites",
    2000,
    (total) => config(nodeYaml({ sites: numbered(total, (index) => ({ domains: [`s${index}.test`] })) })),
  ],
  [
    "variables",
    5000,
    (total) =>
      site({
        flares: { a: { module: "a.wasm", env: Object.fromEntries(numbered(total, (index) => [`V${index}`, "v"])) } },
      }),
  ],
  [
    "functions",
    5000,
    (total) => [
      { "a.wasm": flare("", { definitions: "(func (loop (call 0 (i32.const 1)) drop))".repeat(total) }) },
      "inspect",
      "a.wasm",
    ],
  ],
])("ten times as many %s load", async (name, usual, command) => {
  const [none, some, many] = await Array.fromAsync([1, usual, 10 * usual], (total) => cost(...command(total)));
  console.log(`${usual} ${name} and ten times as many: ${some.ms - none.ms} and ${many.ms - none.ms} ms of CPU`);
  expect([some.code, many.code]).toEqual([0, 0]);
});

test("a head that never ends is given up after 30 s, and an idle connection after 75 s, in both protocols", async () => {
  const node = await bench.serve({ hello: { module: sayer("hello") } });
  const secondsUntilEnd = async (socket) => {
    const startedAt = performance.now();
    await once(socket.resume(), "end");
    return Math.round((performance.now() - startedAt) / 1000);
  };
  const http1 = (text) => {
    const socket = connect(node.url);
    socket.write(text);
    return socket;
  };
  const http2 = (first) => {
    const { socket, send } = rawSession(node.url);
    send(first);
    return socket;
  };
  const headers = (flags) => frame(Frame.headers, flags, 1, requestBlock("GET", "/hello"));
  const pinging = http2(headers(5));
  const pings = setInterval(() => pinging.write(frame(Frame.ping, 0, 0, Buffer.alloc(8))), 7000);
  const unfinished = [
    http1(""),
    http1("GET /hello HTTP/1.1\r\nHo"),
    http2(headers(1)),
    http2(headers(5).subarray(0, 20)),
  ];
  const idle = [http1("GET /hello HTTP/1.1\r\nHost: a\r\n\r\n"), http2(headers(5)), pinging];
  expect(await Promise.all([...unfinished, ...idle].map(secondsUntilEnd))).toEqual([30, 30, 30, 30, 75, 75, 75]);
  clearInterval(pings);
});
