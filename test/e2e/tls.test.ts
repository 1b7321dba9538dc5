import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import http2 from "node:http2";
import { join } from "node:path";
import tls from "node:tls";
import { WebSocketServer } from "ws";
import { examplePath } from "../../scripts/examples.ts";
import { connect, HANDSHAKE, mirror, serveHttp } from "../support/http.ts";
import { nodeYaml, siteOf, workbench, writeFiles } from "../support/node.ts";
import { probe, resultsOf, script } from "../support/probe.ts";
import { makeCertificate, run, testWith } from "../support/tools.ts";
import { until } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

const bench = workbench();
let handler = mirror;
const origin = await serveHttp((incoming, outgoing) => handler(incoming, outgoing));
new WebSocketServer({ server: origin.server }).on("connection", (peer) =>
  peer.on("message", (data) => peer.send(String(data))),
);

async function start() {
  const { files, site } = siteOf({
    probe: probe({ limits: { body_bytes: 100_000 } }),
    echo: { module: readFileSync(examplePath("websocket-echo")) },
    large: { module: flare("(call $resp_body_set (i32.const 0) (i32.const 500000))") },
  });
  const sites = [
    { ...site, domains: ["a.test"], origin: origin.url, tls: { cert: "a.pem", key: "a.key" } },
    { domains: ["*.b.test"], origin: origin.url, tls: { cert: "b.pem", key: "b.key", redirect_http: true } },
  ];
  const folder = bench.folder({ ...files, "node.yaml": nodeYaml({ listen: { https: "127.0.0.1:0" }, sites }) });
  makeCertificate(folder, "a", "a.test");
  makeCertificate(folder, "b", "*.b.test");
  const node = await bench.spawn(folder, ["run"]).ready();
  return Object.assign(node, { port: Number(new URL(node.https).port) });
}
const node = await start();

const tlsOptions = (servername, on = node) => ({
  host: "127.0.0.1",
  port: on.port,
  servername,
  rejectUnauthorized: false,
});
const secureSocket = (...args) => tls.connect(tlsOptions(...args)).on("error", () => undefined);
const session = (on = node) => http2.connect(on.https, tlsOptions("a.test", on)).on("error", () => undefined);

async function fingerprint(servername, on) {
  const socket = secureSocket(servername, on);
  await once(socket, "secureConnect");
  const { fingerprint256 } = socket.getPeerCertificate();
  socket.destroy();
  return fingerprint256;
}

async function h2(client, fields, body) {
  const stream = client.request({ ":authority": "a.test", ":method": body ? "POST" : "GET", ...fields });
  if (body) stream.end(body);
  const [headers] = await once(stream, "response");
  return { headers, status: headers[":status"], bytes: Buffer.concat(await stream.toArray()) };
}

testWith("curl").each(["1.1", "2"])(
  "curl verifies two sites' certificates on one port over HTTP/%s",
  async (version) => {
    handler = mirror;
    const curl = (host, authority) =>
      run("curl", [
        ...["-sS", `--http${version}`, "--cacert", join(node.folder, `${authority}.pem`), "-w", "\n%{http_version}"],
        ...["--noproxy", "*", "--resolve", `${host}:${node.port}:127.0.0.1`, `https://${host}:${node.port}/x?y`],
      ]);
    for (const [host, own, other] of [
      ["a.test", "a", "b"],
      ["www.b.test", "b", "a"],
    ]) {
      const [body, used] = (await curl(host, own)).stdout.split("\n");
      const headers = { host: `${host}:${node.port}`, "x-forwarded-proto": "https", "x-forwarded-for": "127.0.0.1" };
      expect([JSON.parse(body), used]).toMatchObject([{ url: "/x?y", headers }, version]);
      expect((await curl(host, other)).code).toBe(60);
    }
  },
);

test("a client that names no known host gets the first certificate, and noise gets nothing", async () => {
  connect(node.https).end("GET / HTTP/1.1\r\n\r\n");
  const first = await fingerprint("a.test");
  expect([await fingerprint(undefined), await fingerprint("unknown.test"), await fingerprint("A.TEST")]).toEqual([
    first,
    first,
    first,
  ]);
});

test("a site can redirect HTTP, but for certificate challenges", async () => {
  handler = mirror;
  const get = (host, path) => node.request(path, { headers: { host } });
  expect(await get("www.b.test:80", "/a/../b?c")).toMatchObject({
    status: 308,
    headers: { location: `https://www.b.test:${node.port}/b?c` },
  });
  expect([
    (await get("www.b.test", "/.well-known/acme-challenge/x")).status,
    (await get("a.test", "/")).status,
  ]).toEqual([200, 200]);
});

test.each(["/echo", "/proxied"])("wss reaches %s", async (path) => {
  const socket = secureSocket("a.test");
  socket.write(`GET ${path} HTTP/1.1\r\n${HANDSHAKE.replace("example.test", "a.test")}\r\n\r\n`);
  expect(String(await once(socket, "data"))).toStartWith("HTTP/1.1 101 ");
  socket.write(Buffer.from([0x81, 0x82, 0, 0, 0, 0, 0x68, 0x69]));
  expect([...(await once(socket, "data"))[0]]).toEqual([0x81, 2, 0x68, 0x69]);
  socket.destroy();
});

describe("HTTP/2", () => {
  const client = session();

  test("serves flares: their URL, bodies both ways, HEAD and errors", async () => {
    const steps = [["req_url"], ["req_header_get", "x-a"]];
    const { bytes } = await h2(client, { ":path": "/probe/../probe?q", "x-a": "1" }, script(steps));
    expect(resultsOf(steps, bytes).map(String)).toEqual(["https://a.test/probe?q", "1"]);
    expect((await h2(client, { ":path": "/large" })).bytes).toEqual(Buffer.alloc(500_000));
    expect((await h2(client, { ":path": "/large", ":method": "HEAD" })).headers["content-length"]).toBe("500000");
    expect((await h2(client, { ":path": "/echo" })).status).toBe(426);
    expect(await h2(client, { ":path": "*", ":method": "OPTIONS" })).toMatchObject({
      status: 200,
      headers: { date: expect.stringMatching(/ GMT$/) },
    });
    const refused = client
      .request({ ":authority": "a.test", ":method": "POST", ":path": "/probe" })
      .on("error", () => undefined);
    refused.end(Buffer.alloc(3_000_000));
    expect((await once(refused, "response"))[0]["x-edged-error"]).toBe("body-too-large");
    await once(refused.resume(), "close");
  });

  test("proxies a large upload, joins cookies for the origin and keeps every Set-Cookie", async () => {
    handler = (incoming, outgoing) =>
      mirror(incoming, outgoing.setHeader("set-cookie", ["a=1", "b=2"]).setHeader("etag", ["1", "2"]));
    const { headers, bytes } = await h2(client, { ":path": "/", cookie: ["a=1", "b=2"] }, "x".repeat(3_000_000));
    const seen = JSON.parse(bytes);
    expect([headers["set-cookie"], seen.body.length, seen.rawHeaders.includes("a=1; b=2")]).toEqual([
      ["a=1", "b=2"],
      3_000_000,
      true,
    ]);
  });

  test.each(["download", "upload"])(
    "a stream that is reset during its %s cancels the origin request",
    async (phase) => {
      const arrived = new Promise((done) => {
        handler = (incoming, outgoing) => done({ incoming: incoming.on("error", () => undefined).resume(), outgoing });
      });
      const stream = client.request({
        ":authority": "a.test",
        ":path": "/",
        ":method": phase === "upload" ? "PUT" : "GET",
      });
      if (phase === "upload") stream.write("half");
      const { incoming, outgoing } = await arrived;
      if (phase === "download") await Promise.all([outgoing.write("event"), once(stream, "data")]);
      stream.on("error", () => undefined).destroy(new Error("gone"));
      await once(outgoing, "close");
      expect(incoming.complete).toBe(phase === "download");
    },
  );

  test("a response that breaks off resets its stream and no other", async () => {
    handler = (_, outgoing) => outgoing.write("half", () => setTimeout(() => outgoing.destroy(), 50));
    await expect(h2(client, { ":path": "/" })).rejects.toThrow();
    expect((await h2(client, { ":path": "/large" })).status).toBe(200);
    client.close();
  });
});

test("a reload renews certificates without dropping a connection, and refuses a key that does not match", async () => {
  const own = await start();
  const client = session(own);
  const [before] = [await fingerprint("a.test", own), await h2(client, { ":path": "/large" })];
  makeCertificate(own.folder, "a", "a.test");
  expect((await bench.command(own.folder, ["reload"])).code).toBe(0);
  const renewed = await fingerprint("a.test", own);
  expect([renewed === before, await fingerprint(undefined, own)]).toEqual([false, renewed]);
  expect((await h2(client, { ":path": "/large" })).status).toBe(200);

  writeFiles(own.folder, { "a.key": readFileSync(join(own.folder, "b.key")), "b.pem": "not a certificate" });
  const { code, stderr } = await bench.command(own.folder, ["reload"]);
  expect(stderr).toMatch(/sites\[0\].tls: the key in a.key does not match.*\n.*b.pem holds no certificate/);
  expect([code, await fingerprint("a.test", own)]).toEqual([2, renewed]);
  client.close();
});

test("stopping lets TLS requests finish and closes idle connections", async () => {
  const own = await start();
  const held = [];
  handler = (_, outgoing) => held.push(outgoing);
  const [idle, busy] = [secureSocket("a.test", own).resume(), secureSocket("a.test", own)];
  busy.write("GET / HTTP/1.1\r\nHost: a.test\r\n\r\n");
  const response = h2(session(own), { ":path": "/" });
  await until(() => held.length === 2);
  const exited = own.stop();
  await once(idle, "close");
  for (const outgoing of held) outgoing.end("finished");
  expect([String((await response).bytes), String(Buffer.concat(await busy.toArray())).slice(-8)]).toEqual([
    "finished",
    "finished",
  ]);
  expect([await exited, own.stdout.includes("cut off")]).toEqual([0, false]);
});
