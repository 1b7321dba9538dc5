import { describe, expect, test } from "bun:test";
import { brotliCompressSync, gzipSync } from "node:zlib";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { until } from "../support/wait.ts";

const bench = workbench();
let forbiddenHits = 0;
const forbidden = await serveHttp((_, outgoing) => outgoing.end(String(++forbiddenHits)));
const second = await serveHttp(mirror);
const held = [];
const backend = await serveHttp((incoming, outgoing) => {
  const url = new URL(incoming.url, "http://backend");
  const { status = 302, to } = Object.fromEntries(url.searchParams);
  const routes = {
    "/text": () => outgoing.writeHead(404, ["X-Twice", "1", "x-twice", "2", "Date", "now"]).end('é "q"\n'),
    "/gzip": () => outgoing.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync("unzipped")),
    "/br": () => outgoing.writeHead(200, { "content-encoding": "br" }).end(brotliCompressSync("unzipped")),
    "/bomb": () => outgoing.writeHead(200, { "content-encoding": "gzip" }).end(gzipSync(Buffer.alloc(5_000_000))),
    "/huge": () => outgoing.end(Buffer.alloc(2_000_000)),
    "/redirect": () => outgoing.writeHead(Number(status), { location: to ?? incoming.url }).end(),
    "/hold": () => held.push(outgoing),
    "/stall": () => outgoing.write("partial"),
  };
  return (routes[url.pathname] ?? (() => mirror(incoming, outgoing)))();
});

const closedUrl = `http://127.0.0.1:${await freePort()}`;
const allowed_fetch_urls = [backend.url, `${second.url}/open/*`, closedUrl, `http://localhost:${backend.port}/*`];
const node = await bench.serve({
  probe: probe({ allowed_fetch_urls }),
  unlisted: probe(),
  wildcard: probe({ allowed_fetch_urls: ["http://*:*/*"] }),
  few: probe({ allowed_fetch_urls, max_fetch_requests: 2, limits: { fetch_timeout_ms: 300 } }),
  hasty: probe({ allowed_fetch_urls, limits: { timeout_ms: 300 } }),
  narrow: probe({ allowed_fetch_urls, limits: { concurrency: 2, queue: 3 } }),
});
const guest = probeAt(node, "/probe");
const fetchStep = (path, options = "") => ["beam_fetch", path.startsWith("/") ? backend.url + path : path, options];
const fetched = async (path, options) => JSON.parse(await guest.one(...fetchStep(path, options)));
const seen = async (path, options) => JSON.parse((await fetched(path, options)).body);
const release = () => {
  for (const outgoing of held.splice(0)) outgoing.end("released");
};

test("any status is a result, in the compact form that the SDKs search", async () => {
  expect(await guest.one(...fetchStep("/text"))).toBe(
    '{"status":404,"body":"é \\"q\\"\\n","headers":{"x-twice":"1, 2","date":"now"}}',
  );
});

test("the method, headers and body are sent, but not a Host or framing of the guest's", async () => {
  const headers = { "X-Mine": "1", host: "elsewhere", "content-length": "99" };
  expect(await seen("/a?b=c", { method: "put", headers, body: "é" })).toMatchObject({
    method: "PUT",
    url: "/a?b=c",
    body: "é",
    headers: { "x-mine": "1", host: `127.0.0.1:${backend.port}`, "content-length": "2" },
  });
  expect((await seen(`http://localhost:${backend.port}/`, {})).method).toBe("GET");
});

test.each(["/gzip", "/br"])("%s is decompressed", async (path) => {
  const { body, headers } = await fetched(path);
  expect([body, headers["content-encoding"]]).toEqual(["unzipped", undefined]);
});

test("redirects are followed as browsers do, and credentials stay with their origin", async () => {
  const options = { method: "POST", body: "x", headers: { authorization: "t" } };
  expect(await seen("/redirect?status=307&to=/a", options)).toMatchObject(options);
  const moved = await seen(`/redirect?status=302&to=${second.url}/open/a`, options);
  expect([moved.method, moved.body, moved.headers.authorization]).toEqual(["GET", "", undefined]);
});

test.each([
  ["a malformed URL", fetchStep("not a url")],
  ["another scheme", fetchStep("file:///etc/hostname")],
  ["malformed options", fetchStep("/a", "{")],
  ["a line break in a header", fetchStep("/a", { headers: { x: "a\r\nb: c" } })],
  ["a refused connection", fetchStep(`${closedUrl}/`)],
  ["a redirect loop", fetchStep("/redirect")],
  ["a response over the limit", fetchStep("/huge")],
  ["a response that inflates past the limit", fetchStep("/bomb")],
])("%s gives no result", async (_, step) => {
  expect(await guest.one(...step)).toBeNull();
});

describe("is denied", () => {
  test.each([
    ["probe", "a port outside its patterns", `${forbidden.url}/`],
    ["probe", "a path that climbs out of its pattern", `${second.url}/open/%2e%2e/closed`],
    ["probe", "a redirect out of its patterns", `/redirect?to=${forbidden.url}/`],
    ["unlisted", "a loopback address", `${forbidden.url}/`],
    ["unlisted", "a loopback address in disguise", `http://0x7f.1:${forbidden.port}/`],
    ["unlisted", "a loopback address inside IPv6", `http://[::ffff:127.0.0.1]:${forbidden.port}/`],
    ["unlisted", "a name that resolves to loopback", `http://localhost:${forbidden.port}/`],
    ["wildcard", "a loopback address that no pattern spells out", `${forbidden.url}/`],
    ["wildcard", "a loopback name that no pattern spells out", `http://localhost:${forbidden.port}/`],
  ])("to %s for %s", async (name, _, url) => {
    const from = node.logs.length;
    expect(await probeAt(node, `/${name}`).one(...fetchStep(url))).toBeNull();
    expect(forbiddenHits).toBe(0);
    // Refusals are throttled in the log, so this one may take another try to show.
    await until(async () => {
      await probeAt(node, `/${name}`).one(...fetchStep(url));
      return node.logs.slice(from).some(({ msg }) => msg.includes("grant it with allowed_fetch_urls"));
    });
  });
});

test("the number of fetches and the time of each are limited", async () => {
  const results = await probeAt(node, "/few").texts([fetchStep("/stall"), fetchStep("/a"), fetchStep("/a")]);
  expect(results.map(Boolean)).toEqual([false, true, false]);
  await node.logged("limits.fetch_timeout_ms");
  await node.logged("max_fetch_requests allows 2");
});

test("an invocation that outlasts its wall time gets 504, and goes no further", async () => {
  const hasty = probeAt(node, "/hasty");
  await until(async () => (await hasty.send([])).status === 200);
  const response = await hasty.send([fetchStep("/hold"), ["spark_set", "late", "1", 0]]);
  expect(response).toMatchObject({ status: 504, error: "guest-timeout" });
  await until(() => held[0].destroyed);
  release();
  expect(await guest.one("spark_get", "late")).toBeNull();
});

test("200 invocations wait at once, each with its own state, and hold up no other", async () => {
  const waiting = Array.from({ length: 200 }, (_, index) =>
    guest.texts([["encoding_hex_encode", `${index}`], fetchStep("/hold"), ["req_header_get", "x-index"]], {
      headers: { "x-index": index },
    }),
  );
  await until(() => held.length === 200);
  expect(await guest.one("req_method")).toBe("POST");
  release();
  (await Promise.all(waiting)).forEach(([before, response, after], index) => {
    expect([before, JSON.parse(response).body, after]).toEqual([
      Buffer.from(`${index}`).toString("hex"),
      "released",
      `${index}`,
    ]);
  });
});

test("past its concurrency a flare queues, and past its queue it sheds", async () => {
  const responses = Array.from({ length: 4 }, () => probeAt(node, "/narrow").send([fetchStep("/hold")]));
  expect(await Promise.race(responses)).toMatchObject({ status: 503, error: "overloaded" });
  await until(() => held.length >= 2);
  expect(held).toHaveLength(2);
  release();
  await until(() => held.length === 1);
  release();
  expect((await Promise.all(responses)).map(({ status }) => status).sort()).toEqual([200, 200, 200, 503]);
});

test("a fetch leaves only after earlier writes are committed, and later reads see what it caused", async () => {
  const waiting = guest.texts([["spark_set", "sent", "1", 0], fetchStep("/hold"), ["spark_get", "answered"]]);
  await until(() => held.length === 1);
  const other = probeAt(node, "/unlisted");
  expect(
    await other.texts([
      ["spark_get", "sent"],
      ["spark_set", "answered", "2", 0],
    ]),
  ).toEqual(["\0\0\0\x001", 0]);
  release();
  expect((await waiting)[2]).toBe("\0\0\0\x002");
});
