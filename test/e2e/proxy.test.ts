import { expect, test } from "bun:test";
import { createHash } from "node:crypto";
import { once } from "node:events";
import https from "node:https";
import { join } from "node:path";
import { Readable } from "node:stream";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { WebSocketServer } from "ws";
import { connect, HANDSHAKE, mirror, open, openSocket, rawExchange, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { makeCertificate } from "../support/tools.ts";
import { settled, until } from "../support/wait.ts";

const bench = workbench();
let handler = mirror;
const origin = await serveHttp((incoming, outgoing) => handler(incoming, outgoing));
const node = await bench.start({
  sites: [
    { domains: ["*"], origin: origin.url },
    { domains: ["impatient"], origin: origin.url, origin_timeouts: { response_ms: 100 } },
    { domains: ["restless"], origin: origin.url, origin_timeouts: { idle_ms: 200 } },
  ],
});

/** Sends a request, and returns it with the origin's side of it, for the test to play both. */
async function exchange(options = {}, start = (outgoing) => outgoing.end()) {
  const arrived = new Promise((done) => {
    handler = (incoming, outgoing) => done({ incoming, outgoing });
  });
  const client = open(node.url, "/", options).on("error", () => undefined);
  start(client);
  return { client, ...(await arrived) };
}

test("bodies pass with either framing, over a reused connection", async () => {
  handler = mirror;
  const headers = { expect: "100-continue", "content-length": 5 };
  const sized = (await node.request("/", { body: "sized", headers })).json();
  const chunked = (await node.request("/", { body: "cut", headers: { "transfer-encoding": "chunked" } })).json();
  const empty = (await node.request("/", { method: "POST" })).json();
  expect([sized.body, sized.headers["content-length"], sized.headers.expect]).toEqual(["sized", "5", undefined]);
  expect([chunked.body, chunked.headers["transfer-encoding"]]).toEqual(["cut", "chunked"]);
  expect(empty.headers["content-length"]).toBe("0");
  expect(new Set([sized.port, chunked.port, empty.port]).size).toBe(1);
});

test("a redirect keeps every header line but the hop-by-hop ones, and gains no content type", async () => {
  const kept = ["Location", "/else", "Set-Cookie", "a=1; Expires=Wed, 01 Jan 2031", "Set-Cookie", "b=2"];
  handler = (_, outgoing) => outgoing.writeHead(302, [...kept, "Connection", "x-hop", "x-hop", "1"]).end("moved");
  const response = await node.request("/");
  expect([response.status, response.rawHeaders.slice(0, 6), response.text]).toEqual([302, kept, "moved"]);
  expect([response.headers["x-hop"], response.headers["content-type"]]).toEqual([undefined, undefined]);
});

test.each([
  ["gzip", gzipSync],
  ["br", brotliCompressSync],
])("a %s body is untouched", async (coding, compress) => {
  const body = compress("squeeze me ".repeat(1000));
  const headers = { "content-encoding": coding, "content-length": String(body.length) };
  handler = (_, outgoing) => outgoing.writeHead(200, headers).end(body);
  expect(await node.request("/", { headers: { "accept-encoding": coding } })).toMatchObject({ bytes: body, headers });
});

test("HEAD, 204 and 304 have no body, and keep the origin's connection", async () => {
  const ports = new Set();
  handler = ({ url, socket }, outgoing) => {
    ports.add(socket.remotePort);
    outgoing.writeHead(Number(url.slice(1)), url === "/200" ? { "content-length": 1234 } : {}).end();
  };
  expect((await node.request("/200", { method: "HEAD" })).headers["content-length"]).toBe("1234");
  for (const status of [204, 304]) expect(await node.request(`/${status}`)).toMatchObject({ status, text: "" });
  expect(ports.size).toBe(1);
});

test("server-sent events arrive one by one, the headers before the first", async () => {
  const { client, outgoing } = await exchange();
  outgoing.writeHead(200, { "content-type": "text/event-stream" }).flushHeaders();
  const [response] = await once(client, "response");
  for (const event of ["data: 1\n\n", "data: 2\n\n"]) {
    outgoing.write(event);
    expect(String(await once(response, "data"))).toBe(event);
  }
  outgoing.end();
});

test.each(["before the response", "during the response", "during its upload"])(
  "a client that leaves %s cancels the origin request",
  async (when) => {
    const upload = when === "during its upload";
    const { client, incoming, outgoing } = await exchange({ method: "POST" }, (c) => (upload ? c.write("x") : c.end()));
    incoming.on("error", () => undefined).resume();
    if (when === "during the response") {
      outgoing.write("partial");
      await once(client, "response");
    }
    client.destroy();
    await once(outgoing, "close");
    expect([outgoing.writableEnded, incoming.complete]).toEqual([false, !upload]);
  },
);

test("a response that breaks off does not look complete", async () => {
  const { client, outgoing } = await exchange();
  outgoing.write("partial");
  const [response] = await once(client, "response");
  outgoing.destroy();
  await expect(response.toArray()).rejects.toThrow();
});

test("a pooled connection that the origin drops is retried only when that is safe", async () => {
  const served = new WeakSet();
  handler = ({ socket, url }, outgoing) => {
    if (url === "/again" && served.has(socket)) return socket.destroy();
    served.add(socket);
    outgoing.end("fine");
  };
  await node.request("/first");
  expect((await node.request("/again")).text).toBe("fine");
  await node.request("/first");
  expect((await node.request("/again", { method: "POST" })).error).toBe("origin-unreachable");
});

test("an origin that is silent times out, before its headers or after", async () => {
  handler = ({ url }, outgoing) => url === "/stall" && outgoing.write("partial");
  expect(await node.request("/", { headers: { host: "impatient" } })).toMatchObject({
    status: 504,
    error: "origin-timeout",
  });
  await node.logged("origin_timeouts.response_ms");
  await expect(node.request("/stall", { headers: { host: "restless" } })).rejects.toThrow();
});

test("an origin may answer before it has read the upload", async () => {
  const { client, outgoing } = await exchange({ method: "POST" }, (c) => c.write("start"));
  outgoing.writeHead(403).end("no");
  expect((await once(client, "response"))[0].statusCode).toBe(403);
  client.destroy();
});

const MIB = 1024 * 1024;
const TRANSFER_MIB = 256;
/** Far above what the kernel's socket buffers hold, and far below the whole. */
const MAX_MIB_IN_FLIGHT = 64;

function source() {
  const state = { sentMib: 0, hash: createHash("md5") };
  function* chunks() {
    for (; state.sentMib < TRANSFER_MIB; state.sentMib++) {
      const chunk = Buffer.alloc(MIB, state.sentMib);
      state.hash.update(chunk);
      yield chunk;
    }
  }
  return Object.assign(state, { stream: Readable.from(chunks(), { objectMode: false }) });
}

async function expectBackPressure(sender, receiver) {
  expect(await settled(() => sender.sentMib)).toBeLessThan(MAX_MIB_IN_FLIGHT);
  const hash = createHash("md5");
  for await (const chunk of receiver) hash.update(chunk);
  expect([sender.sentMib, hash.digest("hex")]).toEqual([TRANSFER_MIB, sender.hash.digest("hex")]);
}

test("a slow reader holds back a download", async () => {
  const { client, outgoing } = await exchange();
  const sender = source();
  sender.stream.pipe(outgoing);
  await expectBackPressure(sender, (await once(client, "response"))[0]);
});

test("a slow origin holds back an upload", async () => {
  const sender = source();
  const { incoming, outgoing } = await exchange({ method: "PUT" }, (client) => sender.stream.pipe(client));
  await expectBackPressure(sender, incoming);
  outgoing.end();
});

const sockets = new WebSocketServer({ noServer: true });
origin.server.on("upgrade", (incoming, socket, head) => {
  if (incoming.url === "/refuse") return socket.end("HTTP/1.1 401 No\r\ncontent-length: 4\r\n\r\nnope");
  sockets.handleUpgrade(incoming, socket, head, (peer) => {
    peer.send(`${incoming.url} for ${incoming.headers["x-forwarded-for"]}`);
    peer.on("message", (data, binary) =>
      String(data) === "bye" ? peer.close(4002, "done") : peer.send(data, { binary }),
    );
  });
});

test("a WebSocket is proxied with its subprotocol, frame types and close code", async () => {
  const { socket, next, closed } = await openSocket(node.url, "/chat?room=1", { protocols: ["chat"] });
  expect([socket.protocol, await next()]).toEqual(["chat", "/chat?room=1 for 127.0.0.1"]);
  socket.send("text");
  socket.send(Buffer.alloc(MIB, 1));
  expect([await next(), await next()]).toEqual(["text", Buffer.alloc(MIB, 1)]);
  socket.send("bye");
  expect(await closed).toEqual({ code: 4002, reason: "done" });
});

test("a WebSocket client that vanishes frees the origin's connection", async () => {
  await until(() => sockets.clients.size === 0);
  const client = connect(node.url);
  client.write(`GET / HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  expect(String(await once(client, "data"))).toStartWith("HTTP/1.1 101 ");
  client.destroy();
  await until(() => sockets.clients.size === 0);
});

test("stopping closes a proxied WebSocket with 1001 at both ends", async () => {
  const own = await bench.start({ sites: [{ domains: ["*"], origin: origin.url }] });
  const { next, closed } = await openSocket(own.url, "/");
  await next();
  const atOrigin = once([...sockets.clients].at(-1), "close");
  expect([await own.stop(), (await closed).code, (await atOrigin)[0]]).toEqual([0, 1001, 1001]);
});

test("an origin's refusal of an upgrade reaches the client", async () => {
  const response = await rawExchange(node.url, `GET /refuse HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  expect(response).toMatch(/^HTTP\/1.1 401 .*\r\n\r\nnope$/s);
});

test("an https origin's certificate is checked against the origin's name", async () => {
  const folder = bench.folder();
  const { key, cert } = makeCertificate(folder, "cert", "localhost");
  const server = https.createServer({ key, cert }, mirror).listen(0, "127.0.0.1");
  await once(server, "listening");
  const { port } = server.address();
  const sites = [
    { domains: ["shop.example"], origin: `https://localhost:${port}` },
    { domains: ["localhost"], origin: `https://127.0.0.1:${port}` },
  ];
  const trusting = await bench.start({ sites }, {}, { env: { NODE_EXTRA_CA_CERTS: join(folder, "cert.pem") } });
  const wary = await bench.start({ sites });
  const get = (from, host) => from.request("/", { headers: { host } });

  expect((await get(trusting, "shop.example")).json().headers.host).toBe("shop.example");
  expect((await get(trusting, "localhost")).error).toBe("origin-unreachable");
  expect((await get(wary, "shop.example")).error).toBe("origin-unreachable");
  server.close();
});
