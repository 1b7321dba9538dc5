import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { gzipSync } from "node:zlib";
import { mirror, open, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt, script } from "../support/probe.ts";
import { FLARON_IMPORTS, flare } from "../support/wasm.ts";

const bench = workbench();
const origin = await serveHttp((incoming, outgoing) => {
  if (incoming.url.endsWith("/unchanged")) return outgoing.writeHead(304, { "content-length": 50 }).end();
  if (!incoming.url.endsWith("/page")) return mirror(incoming, outgoing);
  const headers = ["content-encoding", "gzip", "etag", '"1"', "x-kept", "1", "x-mine", "origin", "x-mine", "again"];
  outgoing.writeHead(201, headers).end(gzipSync("from the origin"));
});
const bodyOnlyIfAny = "(if (i64.eqz (call $req_body)) (then (return (i64.const 0x300000000))))";
const node = await bench.serve(
  {
    probe: probe(),
    raw: probe({ requires_raw_auth: true }),
    small: probe({ limits: { body_bytes: 1000 } }),
    hasty: probe({ limits: { timeout_ms: 200 } }),
    blind: { module: flare(bodyOnlyIfAny), limits: { body_bytes: 10 } },
    large: { module: flare("(call $resp_body_set (i32.const 0) (i32.const 500000))") },
  },
  { origin: origin.url },
);
const guest = probeAt(node, "/probe");
const [RESPOND, TRANSFORM, PASS] = [1, 2, 3].map((action) => ["return", action]);

test("the probe links all 48 imports", () => {
  const imports = WebAssembly.Module.imports(new WebAssembly.Module(probe().module));
  expect(imports.map(({ name }) => name).sort()).toEqual(Object.keys(FLARON_IMPORTS).sort());
  expect(imports).toHaveLength(48);
});

describe("the request", () => {
  test("has its method, normalised URL and body", async () => {
    const steps = [["req_method"], ["req_url"], ["req_body"]];
    const [method, url, body] = await probeAt(node, "/probe/x/../%61?q=%61").bytes(steps, { method: "PUT" });
    expect([String(method), String(url), body]).toEqual(["PUT", `${node.url}/probe/a?q=%61`, script(steps)]);
  });

  test("has headers in any case, joined when repeated, as the bytes that were sent", async () => {
    const headers = { "X-Mixed": ["1", "2"], "x-name": "caf\xc3\xa9", "x-forwarded-for": "6.6.6.6", host: "a.example" };
    const steps = ["x-MIXED", "x-name", "x-forwarded-for", "host", "absent"].map((name) => ["req_header_get", name]);
    expect(await guest.texts(steps, { headers })).toEqual(["1, 2", "café", "127.0.0.1", "a.example", null]);
  });

  test("hides credentials unless the flare has requires_raw_auth", async () => {
    const headers = { authorization: "Bearer t", cookie: "a=1", "x-flaron-id": "7" };
    const steps = Object.keys(headers).map((name) => ["req_header_get", name]);
    expect(await guest.texts(steps, { headers })).toEqual([null, null, null]);
    expect(await probeAt(node, "/raw").texts(steps, { headers })).toEqual(Object.values(headers));
    const forwarded = (await guest.send([PASS], { headers })).json().headers;
    expect([forwarded.authorization, forwarded.cookie, forwarded["x-flaron-id"]]).toEqual([
      "Bearer t",
      "a=1",
      undefined,
    ]);
  });

  test("has no body without requires_body, and the origin gets all of it", async () => {
    expect((await node.request("/blind", { body: "longer than the limit" })).json().body).toBe("longer than the limit");
  });

  test.each([{}, { "transfer-encoding": "chunked" }])("gets 413 for a body over the limit (%j)", async (headers) => {
    const send = (length) => node.request("/small", { body: Buffer.alloc(length), headers });
    expect(await send(3_000_000)).toMatchObject({ status: 413, error: "body-too-large" });
    expect((await send(1001)).status).toBe(413);
    expect((await send(1000)).status).toBe(200);
  });

  test("gets 408 for a body that stalls", async () => {
    const client = open(node.url, "/hasty", { method: "POST" });
    client.write("start");
    const [response] = await once(client, "response");
    expect([response.statusCode, response.headers["x-edged-error"]]).toEqual([408, "request-timeout"]);
    client.destroy();
  });
});

describe("Respond", () => {
  test("defaults to an empty 200", async () => {
    expect(await guest.send([RESPOND])).toMatchObject({ status: 200, text: "", headers: { "content-length": "0" } });
  });

  test("sends the last of what was set, with the host's framing", async () => {
    const response = await guest.send([
      ["resp_set_status", 418],
      ["resp_header_set", "X-Tea", "black"],
      ["resp_header_set", "x-tea", "thé"],
      ["resp_header_set", "content-length", "999"],
      ["resp_header_set", "transfer-encoding", "chunked"],
      ["resp_body_set", "first"],
      ["resp_body_set", "second"],
      RESPOND,
    ]);
    const headers = { "x-tea": "th\xc3\xa9", "content-length": "6" };
    expect(response).toMatchObject({ status: 418, text: "second", headers });
    expect(response.headers["transfer-encoding"]).toBeUndefined();
  });

  test("sends no body with 204 or to HEAD, and a large one whole", async () => {
    const empty = await guest.send([["resp_set_status", 204], ["resp_body_set", "x"], RESPOND]);
    expect([empty.status, empty.text, empty.headers["content-length"]]).toEqual([204, "", undefined]);
    const headers = { "content-length": "500000" };
    expect(await node.request("/large", { method: "HEAD" })).toMatchObject({ text: "", headers });
    expect((await node.request("/large")).bytes).toEqual(Buffer.alloc(500_000));
  });

  test.each([
    ["action 0", [["return", 0]]],
    ["action 4", [["return", 4]]],
    ["status 101", [["resp_set_status", 101]]],
    ["status 600", [["resp_set_status", 600]]],
    ["a line break in a value", [["resp_header_set", "x", "a\r\nset-cookie: b"]]],
    ["a space in a name", [["resp_header_set", "x y", "a"]]],
    ["an empty name", [["resp_header_set", "", "a"]]],
    ["too many headers", Array.from({ length: 101 }, (_, index) => ["resp_header_set", `x-${index}`, "a"])],
    ["too long a header", [["resp_header_set", "x", "a".repeat(40_000)]]],
  ])("fails for %s", async (_, steps) => {
    expect(await guest.send(steps)).toMatchObject({ status: 500, error: "guest-response" });
  });

  test("fails for a body over the limit", async () => {
    expect((await probeAt(node, "/small").send([["resp_body_set", 0, 1001], RESPOND])).error).toBe("guest-response");
    await node.logged("over limits.body_bytes");
  });
});

describe("toward the origin", () => {
  const page = probeAt(node, "/probe/page");

  test("PassThrough discards what was set and forwards the body", async () => {
    const steps = [["resp_set_status", 0], ["resp_header_set", "x-mine", "flare"], ["resp_body_set", "x"], PASS];
    const response = await guest.send(steps);
    expect([response.status, response.headers["x-mine"]]).toEqual([200, undefined]);
    expect(response.json()).toMatchObject({ method: "POST", body: script(steps).toString() });
  });

  test("Transform lays headers over the origin's response", async () => {
    expect(await page.send([["resp_header_set", "X-Mine", "flare"], TRANSFORM])).toMatchObject({
      status: 201,
      bytes: gzipSync("from the origin"),
      headers: { "x-mine": "flare", "x-kept": "1", "content-encoding": "gzip" },
    });
  });

  test("Transform with a body drops what described the origin's", async () => {
    const { status, text, headers } = await page.send([["resp_set_status", 202], ["resp_body_set", "new"], TRANSFORM]);
    expect([status, text, headers["x-kept"], headers["content-length"]]).toEqual([202, "new", "1", "3"]);
    expect([headers["content-encoding"], headers.etag]).toEqual([undefined, undefined]);
  });

  test("Transform with a status gets a whole response from the origin, and frames it right", async () => {
    const steps = [["resp_set_status", 200], TRANSFORM];
    const sent = { "if-none-match": '"1"', range: "bytes=0-1", "content-length": script(steps).length };
    const { headers } = (await guest.send(steps, { method: "GET", headers: sent })).json();
    expect([headers["if-none-match"], headers.range]).toEqual([undefined, undefined]);
    expect(await probeAt(node, "/probe/unchanged").send(steps)).toMatchObject({
      status: 200,
      headers: { "content-length": "0" },
    });
  });

  test("both fail where there is no origin", async () => {
    const alone = probeAt(await bench.serve({ probe: probe() }), "/probe");
    for (const action of [TRANSFORM, PASS]) {
      expect(await alone.send([action])).toMatchObject({ status: 502, error: "no-origin" });
    }
  });
});
