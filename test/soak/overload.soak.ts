import { expect, test } from "bun:test";
import { connect, HANDSHAKE, open } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { run } from "../support/tools.ts";
import { repeat } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";
import { example, keepDoing, median, memoryMb } from "./support.ts";

const bench = workbench();
const SECONDS = 8;
/** What the flares may hold, and the garbage that the collector lets pile up. */
const MAX_GROWTH_MB = 700;
const busy = "(loop (br_if 0 (i32.lt_u (local.tee $i (i32.add (local.get $i) (i32.const 1))) (i32.const 5000000))))";
const flares = {
  hello: example("hello"),
  echo: example("websocket-echo"),
  slow: { module: flare(busy) },
  large: { module: flare("(call $resp_body_set (i32.const 0) (i32.const 8000000))", { pages: 128 }) },
  upload: { module: flare(""), requires_body: true },
  noisy: { module: flare("(call $log_info (i32.const 0) (i32.const 4000))".repeat(20)) },
};

/** Times the hello flare while `strain` runs, and checks that memory is bounded and that the node recovers. */
async function under(name, strain) {
  const node = await bench.serve(flares);
  await repeat(200, 4, () => node.request("/hello"));
  const [before, latencies] = [memoryMb(node), []];
  const stop = keepDoing(async () => {
    const startedAt = performance.now();
    expect((await node.request("/hello")).status).toBe(200);
    latencies.push(performance.now() - startedAt);
    await Bun.sleep(20);
  });
  const note = await strain(node);
  await stop();
  const [growth, endedAt] = [memoryMb(node, "VmHWM") - before, performance.now()];
  while ((await node.request("/slow")).status !== 200);
  const figures = `+${growth} MB, hello ${median(latencies).toFixed(1)} ms, served again after ${Math.round(performance.now() - endedAt)} ms`;
  console.log(`${name}: ${figures}${note ? `; ${note}` : ""}`);
  expect(growth).toBeLessThan(MAX_GROWTH_MB);
  await node.stop("SIGKILL");
}

const wrk = async (node, path, connections, seconds = SECONDS) =>
  (await run("wrk", ["-t1", `-c${connections}`, `-d${seconds}s`, "--timeout", "30s", node.url + path])).stdout;

/** Raw connections that each do `begin`, kept for the length of a trial. */
async function hold(node, total, begin) {
  const sockets = Array.from({ length: total }, () => connect(node.url));
  sockets.forEach(begin);
  await Bun.sleep(1000 * SECONDS);
  for (const socket of sockets) socket.destroy();
}

function flood(socket, bytes) {
  const more = (error) => error || socket.destroyed || socket.write(bytes, (failure) => setImmediate(more, failure));
  more();
}

test("over ten times a flare's capacity", () =>
  under("excess", async (node) => {
    const report = await wrk(node, "/slow", 1100);
    const [total, refused] = [/(\d+) requests in/, /responses: (\d+)/].map((pattern) =>
      Number(pattern.exec(report)[1]),
    );
    expect([report.includes("Socket errors"), total > 10 * (total - refused)]).toEqual([false, true]);
    const errors = new Set(node.logs.map(({ error }) => error).filter(Boolean));
    expect([...errors].filter((error) => error !== "client-closed")).toEqual(["overloaded"]);
    return `${total - refused} served and ${refused} refused`;
  }));

test("readers that never read", () =>
  under("slow readers", (node) =>
    hold(node, 2000, (socket) => socket.pause().write("GET /large HTTP/1.1\r\nHost: a\r\n\r\n")),
  ));

test("writers that never finish", () =>
  under("slow writers", (node) => {
    const upload = Buffer.concat([
      Buffer.from("POST /upload HTTP/1.1\r\nHost: a\r\nContent-Length: 9000000\r\n\r\n"),
      Buffer.alloc(2_000_000),
    ]);
    return hold(node, 3000, (socket, index) =>
      socket.write(index % 10 ? `GET / HTTP/1.1\r\nX: ${"a".repeat(20_000)}` : upload),
    );
  }));

test("WebSocket clients that flood and never read", () =>
  under("WebSocket flood", (node) => {
    const frames = (head, length) =>
      Buffer.concat(
        Array(Math.ceil(65_536 / length)).fill(Buffer.concat([Buffer.from(head), Buffer.alloc(4 + length)])),
      );
    const kinds = [frames([0x82, 0x81], 1), frames([0x82, 0xfe, 0xff, 0xff], 65_535), frames([0x89, 0xfd], 125)];
    return hold(node, 300, (socket, index) => {
      socket.write(`GET /echo HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
      socket.once("data", () => flood(socket.pause(), kinds[index % 3]));
    });
  }));

test("log readers that stall", () =>
  under("stalled log", async (node) => {
    node.process.stdout.pause();
    const authorization = `Bearer ${(await Bun.file(`${node.folder}/data/admin.token`).text()).trim()}`;
    const follower = open(node.admin, "/v1/logs?follow=true", { headers: { authorization } }).on(
      "response",
      (incoming) => incoming.pause(),
    );
    follower.on("error", () => undefined).end();
    expect(await wrk(node, "/noisy", 16)).not.toMatch(/Non-2xx|Socket errors/);
    follower.destroy();
    node.process.stdout.destroy();
  }));
