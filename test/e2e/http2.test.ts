import { afterAll, describe, expect, test } from "bun:test";
import { once } from "node:events";
import net from "node:net";
import { join } from "node:path";
import { tagger } from "../support/filters.ts";
import { mirror, rawExchange, serveHttp } from "../support/http.ts";
import {
  block,
  exchange,
  Frame,
  frame,
  openSession,
  PREFACE,
  rawSession,
  readFrames,
  requestBlock,
  serveHttp2,
} from "../support/http2.ts";
import { workbench } from "../support/node.ts";
import { makeCertificate } from "../support/tools.ts";
import { repeat, settled, until } from "../support/wait.ts";

const bench = workbench();
const MIB = 1024 * 1024;
const [END_STREAM, END_HEADERS] = [1, 4];

/** Sends 103, then the request as it arrived, then a trailer. */
async function describeRequest(incoming, outgoing) {
  const body = Buffer.concat(await incoming.toArray()).toString();
  const { httpVersion, headers, trailers } = incoming;
  if (incoming.url === "/hints") outgoing.writeEarlyHints({ link: "</a.css>; rel=preload" });
  outgoing.writeHead(200, { trailer: "x-sum" });
  outgoing.write(JSON.stringify({ httpVersion, headers, trailers, length: body.length }));
  outgoing.addTrailers({ "x-sum": "9" });
  outgoing.end();
}

let handler = describeRequest;
const handle = (incoming, outgoing) => handler(incoming, outgoing);
const folder = bench.folder();
const [plain, h2c] = [await serveHttp(handle), await serveHttp2(handle)];
const secure = await serveHttp2(handle, { tls: makeCertificate(folder, "origin", "localhost") });

/** An HTTP/2 origin on a bare socket, which gives `onFrame` every frame of a request. */
let onFrame = () => undefined;
const bare = net.createServer((socket) => {
  socket.on("error", () => undefined).write(frame(Frame.settings, 0, 0));
  readFrames(socket, (received) => received.stream > 0 && onFrame(received, socket), PREFACE.length);
});
await once(bare.listen(0, "127.0.0.1"), "listening");
afterAll(() => bare.close());

const node = await bench.start(
  {
    sites: [
      { domains: ["*"], origin: plain.url },
      { domains: ["h2c"], origin: h2c.url },
      { domains: ["alpn"], origin: { servers: [secure.url], http2: true } },
      { domains: ["https"], origin: secure.url },
      { domains: ["filtered"], origin: h2c.url, filters: [{ module: "tag.wasm" }] },
      { domains: ["bare"], origin: `h2c://127.0.0.1:${bare.address().port}` },
      { domains: ["restless"], origin: h2c.url, origin_timeouts: { idle_ms: 200 } },
      { domains: ["wrong"], origin: `h2c://127.0.0.1:${plain.port}` },
    ],
  },
  { "tag.wasm": tagger("t") },
  { env: { NODE_EXTRA_CA_CERTS: join(folder, "origin.pem") } },
);
const client = openSession(node.url);
const at = (host, path = "/", options = {}, fields = {}) =>
  exchange(client, { ":authority": host, ":path": path, ...fields }, options);

describe.each([
  ["plain", "1.1"],
  ["h2c", "2.0"],
  ["alpn", "2.0"],
  ["https", "1.1"],
  ["filtered", "2.0"],
])("the origin %s", (host, httpVersion) => {
  test(`is spoken to in HTTP/${httpVersion}, with trailers both ways for an HTTP/2 client`, async () => {
    handler = describeRequest;
    const trailers = { "x-check": "1", authorization: "forged", "x-forwarded-for": "6.6.6.6" };
    for (const length of [5, 3 * MIB]) {
      const response = await at(host, "/", { body: "x".repeat(length), trailers });
      const seen = JSON.parse(response.text);
      expect([seen.httpVersion, seen.length, seen.trailers]).toEqual([httpVersion, length, { "x-check": "1" }]);
      expect(response.trailers["x-sum"]).toBe("9");
    }
  });

  test("has trailers both ways for an HTTP/1.1 client", async () => {
    handler = describeRequest;
    const head = `POST / HTTP/1.1\r\nHost: ${host}\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n`;
    const response = await rawExchange(node.url, `${head}2\r\nok\r\n0\r\nX-Check: 1\r\n\r\n`);
    expect(response).toMatch(/"trailers":\{"x-check":"1"\},"length":2\}\r\n0\r\nx-sum: 9\r\n\r\n$/);
  });

  test("has its 103 passed on, unless a Wasm filter stands in the way", async () => {
    handler = describeRequest;
    const { interim, status } = await at(host, "/hints");
    const hints = host === "filtered" ? [] : [[103, "</a.css>; rel=preload"]];
    expect([interim.map((fields) => [fields[":status"], fields.link]), status]).toEqual([hints, 200]);
  });
});

describe("an HTTP/2 origin", () => {
  const ok = (id) => frame(Frame.headers, END_STREAM | END_HEADERS, id, block([":status", "200"]));

  test("gets many requests over a few connections", async () => {
    const held = [];
    handler = (_, outgoing) => held.push(outgoing) === 60 && held.map((one) => one.end("done"));
    const before = h2c.sessions.length;
    const texts = await repeat(60, 60, async () => (await at("h2c")).text);
    expect([new Set(texts), h2c.sessions.length - before <= 1]).toEqual([new Set(["done"]), true]);
  });

  test("keeps the length of a response to HEAD", async () => {
    handler = (_, outgoing) => outgoing.writeHead(200, { "content-length": 1234 }).end();
    expect((await at("h2c", "/", {}, { ":method": "HEAD" })).headers["content-length"]).toBe("1234");
  });

  test("is held back by a reader that is slow, which does not hold back the others", async () => {
    let sent = 0;
    handler = ({ url }, outgoing) => {
      const more = (error) => error || (++sent < 256 && outgoing.write(Buffer.alloc(MIB), more));
      return url === "/endless" ? more() : outgoing.end("other");
    };
    const stalled = rawSession(node.url);
    const head = block([":method", "GET"], [":scheme", "http"], [":authority", "h2c"], [":path", "/endless"]);
    stalled.send(frame(Frame.headers, END_STREAM | END_HEADERS, 1, head));
    await until(() => sent);
    expect(await settled(() => sent)).toBeLessThan(16);
    expect((await at("h2c")).text).toBe("other");
    stalled.socket.destroy();
  });

  test.each([
    ["refuses the stream", (id) => frame(Frame.reset, 0, id, [0, 0, 0, 7])],
    ["goes away before it", () => frame(Frame.goAway, 0, 0, Buffer.alloc(8))],
  ])("that %s gets a POST again, with its body", async (_, refusal) => {
    const bodies = [];
    onFrame = ({ type, flags, stream, payload }, socket) => {
      if (type === Frame.headers) bodies.push("");
      if (type === Frame.data) bodies.push(bodies.pop() + payload);
      if (type === Frame.data && flags & END_STREAM) socket.write(bodies.length === 1 ? refusal(stream) : ok(stream));
    };
    const headers = { host: "bare", "transfer-encoding": "chunked" };
    expect([(await node.request("/", { headers, body: "once" })).status, bodies]).toEqual([200, ["once", "once"]]);
  });

  test.each([
    ["a line break in a value", block([":status", "200"], ["x", "a\r\nset-cookie: b"])],
    ["no status", block(["x", "1"])],
    ["a length that it does not keep", block([":status", "200"], ["content-length", "5"])],
  ])("that answers with %s gives 502", async (_, head) => {
    onFrame = ({ type, stream }, socket) =>
      type === Frame.headers && socket.write(frame(Frame.headers, END_STREAM | END_HEADERS, stream, head));
    expect((await at("bare")).headers["x-edged-error"]).toBe("origin-unreachable");
  });

  test("that ends a response to HEAD in a later frame keeps its length too", async () => {
    onFrame = ({ type, stream }, socket) => {
      if (type !== Frame.headers) return;
      socket.write(frame(Frame.headers, END_HEADERS, stream, block([":status", "200"], ["content-length", "1234"])));
      setTimeout(() => socket.write(frame(Frame.data, END_STREAM, stream)), 50);
    };
    expect((await at("bare", "/", {}, { ":method": "HEAD" })).headers["content-length"]).toBe("1234");
  });

  test("that is none is named in the log", async () => {
    expect((await at("wrong")).status).toBe(502);
    await node.logged("speak HTTP/2");
  });
});

describe("an HTTP/2 client", () => {
  const crumbs = (count, length) => Array.from({ length: count }, (_, index) => `c${index}=`.padEnd(length, "v"));

  test("may send a field for each cookie, and past the limit gets 431 on a connection that lives on", async () => {
    handler = mirror;
    const cookie = crumbs(1300, 8);
    expect(JSON.parse((await at("plain", "/", {}, { cookie })).text).headers.cookie).toBe(cookie.join("; "));
    const session = rawSession(node.url);
    const head = requestBlock("GET", "/", ...crumbs(400, 100).map((crumb) => ["cookie", crumb]));
    const pieces = head.match(/.{1,16000}/gs);
    const flagsOf = (index) => (index === 0 ? END_STREAM : 0) | (index === pieces.length - 1 ? END_HEADERS : 0);
    session.send(
      ...pieces.map((piece, index) => frame(index ? Frame.continuation : Frame.headers, flagsOf(index), 1, piece)),
    );
    session.send(frame(Frame.headers, END_STREAM | END_HEADERS, 3, requestBlock("GET", "/")));
    expect(String((await session.next(Frame.headers, 1)).payload)).toMatch(/431.*headers-too-large/s);
    expect(String((await session.next(Frame.headers, 3)).payload)).toContain("200");
    await node.logged("listen.max_header_bytes");
    session.socket.destroy();
  });

  test("has every byte of a value decoded, as another library has compressed it", async () => {
    handler = mirror;
    const visible = Array.from({ length: 94 }, (_, index) => String.fromCharCode(33 + index));
    // With this much that is short in the Huffman code, the library chooses that code.
    const value = visible.join("e".repeat(8));
    expect(JSON.parse((await at("plain", "/", {}, { "x-all": value })).text).headers["x-all"]).toBe(value);
  });

  test("may have a megabyte of an upload on its way, and a stalled origin holds back the rest", async () => {
    handler = (incoming) => incoming.on("error", () => undefined).pause();
    const session = rawSession(node.url);
    const { payload } = await session.next(Frame.settings);
    expect(payload.toString("hex")).toContain("000400100000");
    session.socket.destroy();
    const stream = client.request({ ":method": "PUT", ":path": "/" }).on("error", () => undefined);
    let sent = 0;
    const more = (error) => error || (++sent < 256 && stream.write(Buffer.alloc(MIB), more));
    more();
    expect(await settled(() => sent)).toBeLessThan(64);
    stream.close(8);
  });

  const many = (count, make) => Array.from({ length: count }, (_, index) => make(2 * index + 1));
  test.each([
    ["pings", many(3000, () => frame(Frame.ping, 0, 0, Buffer.alloc(8)))],
    ["settings", many(3000, () => frame(Frame.settings, 0, 0))],
    [
      "streams that it resets",
      many(3000, (id) =>
        Buffer.concat([frame(Frame.headers, 5, id, requestBlock("GET", "/")), frame(Frame.reset, 0, id, [0, 0, 0, 8])]),
      ),
    ],
    [
      "streams that it has the node reset",
      many(3000, (id) =>
        Buffer.concat([
          frame(Frame.headers, 5, id, requestBlock("GET", "/")),
          frame(Frame.windowUpdate, 0, id, [0, 0, 0, 0]),
        ]),
      ),
    ],
    ["empty continuations", [frame(Frame.headers, 0, 1), ...many(3000, () => frame(Frame.continuation, 0, 1))]],
    [
      "a header block that never ends",
      [frame(Frame.headers, 0, 1), ...many(20, () => frame(Frame.continuation, 0, 1, Buffer.alloc(16_000)))],
    ],
  ])("that floods with %s is told to calm down, and loses its connection", async (_, frames) => {
    handler = () => undefined;
    const session = rawSession(node.url);
    const ended = once(session.socket, "end");
    session.send(...frames);
    expect((await session.next(Frame.goAway)).payload.readUInt32BE(4)).toBe(11);
    await ended;
  });

  test("that makes no room for a response loses its stream, though the origin has sent it all", async () => {
    handler = (_, outgoing) => outgoing.end(Buffer.alloc(200_000));
    const session = rawSession(node.url);
    const head = block([":method", "GET"], [":scheme", "http"], [":authority", "restless"], [":path", "/"]);
    session.send(
      frame(Frame.settings, 0, 0, [0, 4, 0, 0, 0, 0]),
      frame(Frame.headers, END_STREAM | END_HEADERS, 1, head),
    );
    expect((await session.next(Frame.reset)).stream).toBe(1);
    session.socket.destroy();
  });

  test("that is answered during its upload may stop short of its length, and is reset if it does not stop", async () => {
    handler = (_, outgoing) => outgoing.writeHead(413).end("too much");
    const raw = rawSession(node.url);
    for (const id of [1, 3]) {
      const head = requestBlock("POST", "/", ["content-length", "100"]);
      raw.send(frame(Frame.headers, END_HEADERS, id, head), frame(Frame.data, 0, id, "a"));
      expect((await raw.next(Frame.data, id)).payload.toString()).toBe("too much");
      raw.send(frame(Frame.data, id === 1 ? END_STREAM : 0, id, "b"));
    }
    await raw.next(Frame.reset, 3);
    const resets = raw.frames.filter(({ type }) => type === Frame.reset);
    expect(resets.map(({ stream, payload }) => [stream, payload.readUInt32BE(0)])).toEqual([[3, 0]]);
  });

  test("gets no body with the refusal of a HEAD", async () => {
    const session = rawSession(node.url);
    session.send(frame(Frame.headers, END_STREAM | END_HEADERS, 1, requestBlock("HEAD", "/a#b")));
    expect((await session.next(Frame.headers, 1)).flags).toBe(END_STREAM | END_HEADERS);
    session.socket.destroy();
  });

  test("has its 129th stream refused", async () => {
    handler = () => undefined;
    const session = rawSession(node.url);
    session.send(...many(129, (id) => frame(Frame.headers, END_STREAM | END_HEADERS, id, requestBlock("GET", "/"))));
    const { stream, payload } = await session.next(Frame.reset);
    expect([stream, payload.readUInt32BE(0)]).toEqual([257, 7]);
    session.socket.destroy();
  });
});
