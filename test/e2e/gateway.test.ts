import { describe, expect, test } from "bun:test";
import { freePort, mirror, rawExchange, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";

const bench = workbench();
const echo = await serveHttp(mirror);
const named = async (name) => (await serveHttp((_, outgoing) => outgoing.end(name))).url;
const [a, b, c, d] = await Promise.all(["a", "b", "c", "d"].map(named));

const node = await bench.start({
  log: { access: true },
  sites: [
    { domains: ["Shop.Example"], origin: a },
    { domains: ["*.shop.example"], origin: b },
    { domains: ["*.eu.shop.example"], origin: c },
    { domains: ["127.0.0.1"], origin: echo.url },
    { domains: ["slashes.example"], origin: echo.url, merge_slashes: false, preserve_host: false },
    { domains: ["down.example"], origin: `http://127.0.0.1:${await freePort()}` },
    {
      domains: ["routes.example"],
      routes: [
        { path: "/api/*", origin: a },
        { path: "/api/v2/*", origin: b, name: "v2" },
        { path: "/api/v2/exact", origin: c },
        { path: "/api/*", methods: ["put"], origin: d },
        { path: "/café", origin: d },
        { path: "/nowhere" },
      ],
    },
  ],
});
const at = (host, path = "/", options = {}) => node.request(path, { headers: { host }, ...options });
const raw = (head) => rawExchange(node.url, `${head}\r\nConnection: close\r\n\r\n`);

describe("hosts", () => {
  test.each([
    ["shop.example", "a"],
    ["SHOP.example:8080", "a"],
    ["shop.example.", "a"],
    ["www.shop.example", "b"],
    ["a.b.shop.example", "b"],
    ["eu.shop.example", "b"],
    ["de.eu.shop.example", "c"],
  ])("%s reaches site %s", async (host, site) => {
    expect((await at(host)).text).toBe(site);
  });

  test("an unknown host gets no-site in plain text", async () => {
    const response = await at("myshop.example");
    expect(response).toMatchObject({ status: 404, error: "no-site", text: "No site is served at this host.\n" });
    expect(response.headers["content-type"]).toStartWith("text/plain");
  });

  test("a target in absolute form overrides Host", async () => {
    expect(await raw("GET http://shop.example/ HTTP/1.1\r\nHost: www.shop.example")).toEndWith("\r\n\r\na");
  });

  test.each([
    "GET / HTTP/1.1\r\nHost: shop.example\r\nHost: routes.example",
    "GET / HTTP/1.1\r\nHost: user@shop.example",
    "GET / HTTP/1.1\r\nHost: shop.example/x",
    "GET /a#/../b HTTP/1.1\r\nHost: shop.example",
    "GET /%%32%65%%32%65/ HTTP/1.1\r\nHost: shop.example",
    "GET * HTTP/1.1\r\nHost: shop.example",
    "POST / HTTP/1.1\r\nHost: shop.example\r\nContent-Length: 1\r\nTransfer-Encoding: chunked",
    "not http at all",
    "GET / HTTP/1.1",
    "GET /caf\xe9 HTTP/1.1\r\nHost: shop.example",
    "CONNECT shop.example:80 HTTP/1.1\r\nHost: shop.example",
  ])("%j gets 400", async (head) => {
    expect(await raw(head)).toMatch(/^HTTP\/1.1 400 .*x-edged-error: bad-request/s);
  });

  test("headers over the limit get 431", async () => {
    expect(await raw(`GET / HTTP/1.1\r\nHost: shop.example\r\nX: ${"x".repeat(33_000)}`)).toMatch(
      /^HTTP\/1.1 431 .*x-edged-error: headers-too-large/s,
    );
  });
});

describe("routes", () => {
  test.each([
    ["GET", "/api", "a"],
    ["GET", "/api/x?y=/api/v2/", "a"],
    ["GET", "/api/v2", "b"],
    ["GET", "/api/v2/exact/more", "b"],
    ["GET", "/api/v2/exact", "c"],
    ["GET", "//api/x/..//v2/%65xact", "c"],
    ["PUT", "/api/x", "d"],
    ["PUT", "/api/v2/x", "b"],
    ["GET", "/caf%c3%a9", "d"],
  ])("%s %s reaches origin %s", async (method, path, origin) => {
    expect((await at("routes.example", path, { method })).text).toBe(origin);
  });

  test("what cannot be served says why", async () => {
    expect(await at("routes.example", "/apiary")).toMatchObject({ status: 404, error: "no-route" });
    expect(await at("routes.example", "/nowhere")).toMatchObject({ status: 502, error: "no-origin" });
    expect(await at("down.example", "/", { body: "x" })).toMatchObject({ status: 502, error: "origin-unreachable" });
    await node.logged(/ECONNREFUSED.*origin-unreachable/);
  });

  test("the access log names the route and leaves out the query", async () => {
    await at("routes.example", "/api/v2/logged?token=hidden");
    const line = await node.logged("/api/v2/logged");
    expect(line).toMatchObject({ msg: "request", status: 200, route: "v2", client: "127.0.0.1", method: "GET" });
    expect(node.stdout).not.toContain("hidden");
  });
});

describe("the origin sees", () => {
  test.each([
    ["/a/./b/../c", "/a/c"],
    ["/a/%2e%2E/%2e./b", "/b"],
    ["/%61%7E%2f%20%252e", "/a~%2f%20%252e"],
    ["//a///b/", "/a/b/"],
    ["/a/..\\b", "/a/..%5Cb"],
    ["/a/../b?x=/../%61//&y='\"<{", "/b?x=/../%61//&y='\"<{"],
  ])("%s as %s", async (sent, seen) => {
    expect((await node.request(sent)).json().url).toBe(seen);
  });

  test("repeated slashes and its own name where the site says so", async () => {
    const { url, headers } = (await at("slashes.example", "//a//b/../c")).json();
    expect([url, headers.host]).toEqual(["//a//c", `127.0.0.1:${echo.port}`]);
  });

  test("the client's header lines, without hop-by-hop ones or forged forwarding", async () => {
    const response = await raw(
      [
        "GET / HTTP/1.1\r\nHost: 127.0.0.1:1\r\nX-Twice: 1\r\nX-Twice: caf\xc3\xa9",
        "Connection: X-Private, Host, X-Forwarded-For\r\nX-Private: 1\r\nKeep-Alive: 5\r\nTE: trailers",
        "Proxy-Authorization: x\r\nUpgrade: h2c",
        "X-Forwarded-For: 6.6.6.6\r\nX-Forwarded-Proto: https\r\nX_Forwarded_Host: x\r\nForwarded: for=x\r\nX-Real-IP: x",
      ].join("\r\n"),
    );
    expect(JSON.parse(Buffer.from(response.split("\r\n\r\n")[1], "latin1").toString()).rawHeaders).toEqual([
      ...["host", "127.0.0.1:1", "X-Twice", "1", "X-Twice", "caf\xc3\xa9"],
      ...[
        "x-request-id",
        expect.any(String),
        "x-forwarded-for",
        "127.0.0.1",
        "x-forwarded-proto",
        "http",
        "x-forwarded-host",
        "127.0.0.1:1",
      ],
      ...["cdn-loop", "edged", "Connection", "keep-alive"],
    ]);
  });

  test("the body of a request that offers h2c", async () => {
    const headers = { connection: "Upgrade", upgrade: "h2c" };
    expect((await node.request("/", { headers, body: "kept" })).json().body).toBe("kept");
  });

  test("a trusted proxy's forwarding headers", async () => {
    const sites = [{ domains: ["*"], origin: echo.url }];
    const behind = await bench.start({ listen: { trusted_proxies: ["::1", "127.0.0.0/8"] }, sites });
    const headers = { "x-forwarded-for": "203.0.113.9", "x-forwarded-proto": "https", "x-forwarded-host": "a.example" };
    expect((await behind.request("/", { headers })).json().headers).toMatchObject({
      ...headers,
      "x-forwarded-for": "203.0.113.9, 127.0.0.1",
    });
  });
});
