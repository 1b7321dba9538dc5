import { afterAll, describe, expect, test } from "bun:test";
import { once } from "node:events";
import net from "node:net";
import { connect, freePort, HANDSHAKE, open, rawExchange, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { repeat, settled, until } from "../support/wait.ts";
import { flare, sayer } from "../support/wasm.ts";

const bench = workbench();
const MB = 1_000_000;

let handler = () => undefined;
const origin = await serveHttp((incoming, outgoing) => handler(incoming, outgoing));
/** An origin on a bare socket. `onRequest` gets it once the first bytes have arrived. */
let onRequest = () => undefined;
const bare = net.createServer((socket) => socket.on("error", () => undefined).once("data", () => onRequest(socket)));
await once(bare.listen(0, "127.0.0.1"), "listening");
afterAll(() => bare.close());
const bareUrl = `http://127.0.0.1:${bare.address().port}`;

const counting = `(drop (call $plasma_increment (i32.const 0) (i32.const 1) (i64.const 1)))
  (call $resp_body_set (i32.const 0) (i32.const ${8 * MB}))`;
const large = () => ({
  module: flare(counting, { pages: 130, definitions: '(data (i32.const 0) "n")' }),
  writes_plasma_kv: true,
});
const node = await bench.serve(
  {
    probe: probe({ limits: { body_bytes: 1000 }, allowed_fetch_urls: [origin.url] }),
    hello: { module: sayer("hello") },
    large: large(),
  },
  {
    origin: origin.url,
    origin_timeouts: { idle_ms: 1000 },
    routes: [
      ...["probe", "hello", "large"].map((name) => ({ path: `/${name}`, flare: name })),
      { path: "/bare", origin: bareUrl },
    ],
  },
);
const get = (path, more = "") => `GET ${path} HTTP/1.1\r\nHost: a\r\n${more}\r\n`;

describe("an origin", () => {
  test("that answers early and reads on gets the whole upload", async () => {
    let received = 0;
    onRequest = (socket) => {
      socket.write("HTTP/1.1 202 Accepted\r\ncontent-length: 0\r\n\r\n");
      socket.on("data", (chunk) => {
        received += chunk.toString("latin1").replace(/[^!]+/g, "").length;
        if (received === 30 * MB) socket.end();
      });
    };
    const client = connect(node.url);
    client.write(`POST /bare HTTP/1.1\r\nHost: a\r\nContent-Length: ${30 * MB + 1}\r\n\r\n.`);
    expect(String(await once(client, "data"))).toStartWith("HTTP/1.1 202 ");
    client.write(Buffer.alloc(30 * MB, "!"));
    await until(() => received === 30 * MB);
    client.destroy();
  });

  test("that refuses an upload and closes has its refusal delivered", async () => {
    onRequest = (socket) =>
      socket.write("HTTP/1.1 413 No\r\nconnection: close\r\ncontent-length: 2\r\n\r\nno", () => socket.destroy());
    for (let round = 0; round < 8; round++) {
      expect(await node.request("/bare", { body: Buffer.alloc(5 * MB) })).toMatchObject({ status: 413, text: "no" });
    }
  });

  test("that drops one request gets it twice at most, however many connections are pooled", async () => {
    const waiting = [];
    let drops = 0;
    handler = ({ url, socket }, outgoing) => {
      if (url === "/drop") return ++drops && socket.destroy();
      if (waiting.push(outgoing) === 10) for (const held of waiting.splice(0)) held.end();
    };
    const guest = probeAt(node, "/probe");
    await repeat(10, 10, () => node.request("/warm"));
    expect([(await node.request("/drop")).status, drops]).toEqual([502, 2]);
    await repeat(10, 10, () => guest.one("beam_fetch", `${origin.url}/warm`, ""));
    expect([await guest.one("beam_fetch", `${origin.url}/drop`, ""), drops]).toEqual([null, 4]);
  });

  test("that resets in the middle of an unframed body leaves the client with an error, and the log with the cause", async () => {
    const arrived = new Promise((done) => {
      onRequest = (socket) => socket.write("HTTP/1.1 200 OK\r\n\r\npart") && done(socket);
    });
    const [response] = await once(open(node.url, "/bare").end(), "response");
    (await arrived).resetAndDestroy();
    await expect(response.toArray()).rejects.toThrow();
    await node.logged("a response broke off");
  });

  test.each([
    [get("/bare", "Connection: close\r\n"), "HTTP/1.1 200 OK\r\nTransfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n"],
    [`GET /bare HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`, "HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: other\r\n\r\n"],
    [get("/bare", "Connection: close\r\n"), "not http\r\n\r\n"],
  ])("that answers %j with %j gives 502", async (request, response) => {
    onRequest = (socket) => socket.write(response);
    expect(await rawExchange(node.url, request)).toStartWith("HTTP/1.1 502 ");
  });

  test("may take longer than idle_ms to begin its response", async () => {
    handler = (_, outgoing) => setTimeout(() => outgoing.end("late"), 1300);
    expect((await node.request("/")).text).toBe("late");
  });

  test("that is the node itself is a loop, which ends", async () => {
    const http = `127.0.0.1:${await freePort()}`;
    const looping = await bench.start({ listen: { http }, sites: [{ domains: ["*"], origin: `http://${http}` }] });
    expect((await looping.request("/")).status).toBe(502);
    await looping.logged("in a loop");
  });
});

describe("a client", () => {
  test("that stalls its upload gets 408, and the origin is not blamed", async () => {
    handler = (incoming) => incoming.on("error", () => undefined).resume();
    const client = connect(node.url);
    client.write("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 10\r\n\r\nhalf");
    expect(String(await once(client, "data"))).toStartWith("HTTP/1.1 408 ");
    await once(client.resume(), "close");
  });

  test("that sends all of an oversized body before it reads still gets its 413", async () => {
    const client = connect(node.url).pause();
    client.write(`POST /probe HTTP/1.1\r\nHost: a\r\nConnection: close\r\nContent-Length: ${30 * MB}\r\n\r\n`);
    expect(await new Promise((done) => client.write(Buffer.alloc(30 * MB), done))).toBeFalsy();
    expect(String(Buffer.concat(await client.toArray()))).toStartWith("HTTP/1.1 413 ");
  });

  test("that expects 100 is not asked for a body that will be refused", async () => {
    const client = connect(node.url);
    client.write("POST /probe HTTP/1.1\r\nHost: a\r\nExpect: 100-continue\r\nContent-Length: 1001\r\n\r\n");
    expect(String(await once(client, "data"))).toStartWith("HTTP/1.1 413 ");
    client.destroy();
  });

  test("that pipelines gets its responses in order, an upgrade last", async () => {
    handler = (_, outgoing) => setTimeout(() => outgoing.end("origin"), 50);
    const client = connect(node.url);
    let received = "";
    client.on("data", (chunk) => {
      received += chunk;
    });
    client.write(`${get("/")}${get("/hello")}GET /probe HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
    await until(() => received.includes(" 101 "));
    expect(received).toMatch(/^HTTP\/1.1 200 .*origin.*hello.* 101 /s);
    client.destroy();
  });

  test("that pipelines 256 requests behind another gets them all, and with more loses its connection", async () => {
    const answers = async (count) => {
      const text = await rawExchange(
        node.url,
        get("/hello").repeat(count) + get("/hello", "Connection: close\r\n"),
      ).catch(() => "");
      return text.split("HTTP/1.1 200").length - 1;
    };
    expect([await answers(256), await answers(257)]).toEqual([257, 0]);
  });

  test("that pipelines without reading is served only as fast as it reads", async () => {
    const client = connect(node.url).pause();
    client.write(get("/large").repeat(100));
    const served = async () => (await probeAt(node, "/probe").totals([["plasma_get", "n"]]))[0];
    await until(served);
    await Bun.sleep(500);
    expect(await served()).toBeLessThan(5n);
    client.destroy();
  });

  test("and many like it that do not read can make a flare hold only so much", async () => {
    const crowded = await bench.serve({ large: large() });
    const clients = Array.from({ length: 24 }, () => connect(crowded.url).pause());
    for (const client of clients) client.write(get("/large"));
    await crowded.logged("already holds as many bodies");
    for (const client of clients) client.destroy();
    await until(async () => (await crowded.request("/large")).status === 200);
  });

  test("that stops reading a proxied WebSocket does not keep the node from stopping", async () => {
    let pushed = 0;
    onRequest = (socket) => {
      socket.write("HTTP/1.1 101 OK\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n");
      const push = (error) => error || (++pushed && socket.write(Buffer.alloc(MB), push));
      push();
    };
    const own = await bench.start({ node: { drain_ms: 600_000 }, sites: [{ domains: ["*"], origin: bareUrl }] });
    const client = connect(own.url).pause();
    client.write(`GET / HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
    await until(() => pushed);
    await settled(() => pushed);
    expect(await own.stop()).toBe(0);
    client.destroy();
  });
});
