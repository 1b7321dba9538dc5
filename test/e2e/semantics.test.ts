import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { connect, HANDSHAKE, mirror, openSocket, rawExchange, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";

/** Every target that has reached the origin. */
const reached = [];
/** What the origin answers to `/scripted`, byte for byte. */
let scripted = "";
const origin = await serveHttp((incoming, outgoing) => {
  reached.push(incoming.url);
  if (incoming.url === "/scripted") incoming.socket.end(scripted);
  else mirror(incoming, outgoing).catch(() => undefined);
});
const node = await workbench().serve({ probe: probe() }, { origin: origin.url });

const head = (line, ...fields) => [line, ...fields, "", ""].join("\r\n");
const last = (line, ...fields) => head(`${line} HTTP/1.1`, "Host: a", "Connection: close", ...fields);
const raw = (text) => rawExchange(node.url, text);
const statusesOf = (text) => Array.from(text.matchAll(/HTTP\/1\.1 (\d{3}) /g), ([, status]) => Number(status));
const CHUNKED = "Transfer-Encoding: chunked";
const CHUNKS = "2\r\nok\r\n0\r\n\r\n";
const UNSAFE_LENGTH = "Content-Length: 9007199254740993";
const manyLines = Array(1100).fill("a: 1");

function throughOrigin(response, request = last("GET /scripted")) {
  scripted = response;
  return raw(request);
}

describe("a request", () => {
  test.each([
    ["a URL with no host", head("GET http:///x HTTP/1.1", "Host: a")],
    ["a port with no host", last("GET /").replace("Host: a", "Host: :80")],
    ["two hosts beside a URL", head("GET http://a/ HTTP/1.1", "Host: a", "Host: b")],
    ["an https URL and no TLS", head("GET https://a/ HTTP/1.1", "Host: a")],
    ["chunks in HTTP/1.0", head("POST / HTTP/1.0", "Connection: keep-alive", CHUNKED) + CHUNKS],
    ["a coding that is not chunked", `${head("POST / HTTP/1.1", "Host: a", "Transfer-Encoding: gzip")}abc`],
    ["an empty coding", head("POST / HTTP/1.1", "Host: a", "Transfer-Encoding: ")],
    ["a malformed chunk", `${head("POST / HTTP/1.1", "Host: a", CHUNKED)}zz\r\n`],
    ["a space before a colon", head("GET / HTTP/1.1", "Host: a", "X : 1")],
    ["a folded line", head("GET / HTTP/1.1", "Host: a", "X: 1", " 2")],
  ])("with %s gets a dated 400, and nothing after it is served (RFC 9112 sections 3, 5 and 6)", async (_, text) => {
    const response = await raw(text + last("GET /after"));
    expect([statusesOf(response), reached.includes("/after")]).toEqual([[400], false]);
    expect(response).toMatch(/\r\ndate: \w{3}, .* GMT\r\n/i);
  });

  test("with a length that a number cannot hold gets 400 (RFC 9110 section 8.6)", async () => {
    const socket = connect(node.url);
    socket.write(last("POST /", UNSAFE_LENGTH));
    expect(String(await once(socket, "data"))).toStartWith("HTTP/1.1 400 ");
    socket.destroy();
  });

  test("with too many lines is refused, not cut short (RFC 9110 section 5.4)", async () => {
    expect(statusesOf(await raw(last("GET /", ...manyLines)))).toEqual([431]);
  });

  test.each([
    ["garbage", `${head("GET / HTTP/1.1", "Host: a")}garbage\r\n\r\n`, [200, 400]],
    ["garbage past its body", `${head("POST / HTTP/1.1", "Host: a", "Content-Length: 1")}.garbage\r\n\r\n`, [200, 400]],
    ["a request past its close", last("GET /") + last("GET /after"), [200]],
  ])("is answered though %s follows (RFC 9112 sections 9.3.2 and 9.6)", async (_, text, statuses) => {
    expect([statusesOf(await raw(text)), reached.includes("/after")]).toEqual([statuses, false]);
  });

  test("for OPTIONS * is answered by the node (RFC 9110 section 9.3.7)", async () => {
    expect(await raw(last("OPTIONS *"))).toMatch(/^HTTP\/1.1 200 .*content-length: 0\r\n/s);
    expect(reached).not.toContain("*");
  });

  test("with an unknown expectation is served (RFC 9110 section 10.1.1)", async () => {
    expect(statusesOf(await raw(last("GET /", "Expect: more")))).toEqual([200]);
  });

  test("has its Via extended, but is given none (RFC 9110 section 7.6.3)", async () => {
    const viaOf = async (headers) => (await node.request("/", { headers })).json().headers.via;
    expect([await viaOf({ via: "1.0 first" }), await viaOf({})]).toEqual(["1.0 first, 1.1 edged", undefined]);
  });

  test("that changes something keeps its precondition through a Transform (RFC 9110 section 13.2.1)", async () => {
    const steps = [
      ["resp_set_status", 200],
      ["return", 2],
    ];
    const response = await probeAt(node, "/probe").send(steps, { method: "PUT", headers: { "if-none-match": "*" } });
    expect(response.json().headers["if-none-match"]).toBe("*");
  });
});

describe("an origin's response", () => {
  test.each([
    ["chunks in HTTP/1.0", head("HTTP/1.0 200 OK", CHUNKED) + CHUNKS],
    ["a length that a number cannot hold", head("HTTP/1.1 200 OK", UNSAFE_LENGTH)],
    ["both a length and chunks", head("HTTP/1.1 200 OK", "Content-Length: 9", CHUNKED) + CHUNKS],
    ["a folded line", head("HTTP/1.1 200 OK", "X: 1", " 2")],
  ])("with %s gives 502 (RFC 9112 sections 5.2 and 6)", async (_, response) => {
    expect(statusesOf(await throughOrigin(response))).toEqual([502]);
  });

  test("keeps all of its lines, however many", async () => {
    expect(await throughOrigin(head("HTTP/1.1 200 OK", ...manyLines, "Z: last"))).toContain("\r\nZ: last\r\n");
  });

  test("is found behind interim ones, of which only 100 stays behind (RFC 9110 section 15.2)", async () => {
    const interim = head("HTTP/1.1 103 Early Hints", "Link: </a>") + head("HTTP/1.1 100 Continue");
    expect(statusesOf(await throughOrigin(interim + head("HTTP/1.1 204 No Content")))).toEqual([103, 204]);
    const request = head("GET /scripted HTTP/1.0");
    expect(statusesOf(await throughOrigin(interim + head("HTTP/1.1 204 No Content"), request))).toEqual([204]);
  });

  test("is never chunked for HTTP/1.0 (RFC 9112 section 6.1)", async () => {
    const request = head("GET /scripted HTTP/1.0", "TE: chunked", "Connection: keep-alive");
    expect(await throughOrigin(head("HTTP/1.1 200 OK", CHUNKED) + CHUNKS, request)).toEndWith("\r\n\r\nok");
  });

  test("is dated when it declines an upgrade (RFC 9110 section 6.6.1)", async () => {
    const request = head("GET /scripted HTTP/1.1", HANDSHAKE);
    expect(await throughOrigin(head("HTTP/1.1 403 No"), request)).toMatch(/^HTTP\/1.1 403 .*\r\ndate: /s);
  });
});

test("every 426 names an upgrade, and still closes if asked (RFC 9110 section 15.5.22)", async () => {
  const fromOrigin = await throughOrigin(head("HTTP/1.1 426 No", "Content-Length: 0"));
  expect(fromOrigin).toMatch(/^HTTP\/1.1 426 .*\r\nupgrade: websocket\r\n/s);
  const fromFlare = await probeAt(node, "/probe").send([["resp_set_status", 426]]);
  expect(fromFlare.headers).toMatchObject({ connection: "upgrade", upgrade: "websocket" });
});

test("a flare that leaves the body out for HEAD is not said to have none (RFC 9110 section 8.6)", async () => {
  expect(await raw(last("HEAD /probe"))).not.toMatch(/content-length|transfer-encoding/i);
});

test("Max-Forwards counts down for OPTIONS, and at 0 the node answers (RFC 9110 section 7.6.2)", async () => {
  const send = (method, hops) => node.request("/", { method, headers: { "max-forwards": hops } });
  const passed = await Array.fromAsync(
    [send("OPTIONS", "3"), send("GET", "0"), send("OPTIONS", "9".repeat(30))],
    (response) => response.json().headers["max-forwards"],
  );
  expect([passed, await send("OPTIONS", "0")]).toMatchObject([["2", "0", "2147483647"], { status: 200, text: "" }]);
});

test("205 has no content (RFC 9110 section 15.3.6)", async () => {
  const response = await probeAt(node, "/probe").send([["resp_set_status", 205], ["req_method"]]);
  expect(response).toMatchObject({ status: 205, text: "", headers: { "content-length": "0" } });
});

test.each([
  ["websocket among other upgrades", HANDSHAKE.replace("websocket", "other, WebSocket"), /^HTTP\/1.1 101 /],
  ["an empty list member", `${HANDSHAKE}\r\nSec-WebSocket-Protocol: , chat`, /^HTTP\/1.1 101 .*Protocol: chat\r\n/s],
  ["a malformed second subprotocol", `${HANDSHAKE}\r\nSec-WebSocket-Protocol: chat, b@d`, /^HTTP\/1.1 400 /],
  ["an expectation", `${HANDSHAKE}\r\nExpect: 100-continue`, /^HTTP\/1.1 100 Continue\r\n\r\nHTTP\/1.1 101 /],
])("a handshake with %s (RFC 6455 section 4.2.1, RFC 9110 section 7.8)", async (_, fields, answer) => {
  let received = "";
  const socket = connect(node.url);
  socket.write(head("GET /probe HTTP/1.1", fields));
  for await (const chunk of socket) {
    received += chunk;
    if (/HTTP\/1.1 (?!100).*\r\n\r\n/s.test(received)) break;
  }
  expect(received).toMatch(answer);
});

test.each([
  ["an unmasked frame", [0x81, 0x00], 1002],
  ["a reserved bit", [0xc1, 0x80, 0, 0, 0, 0], 1002],
  ["a fragmented ping", [0x09, 0x80, 0, 0, 0, 0], 1002],
  ["text that is not UTF-8", [0x81, 0x81, 0, 0, 0, 0, 0xff], 1007],
])("%s fails a flare's WebSocket (RFC 6455 sections 5 and 8)", async (_, frame, code) => {
  const socket = connect(node.url);
  socket.write(`GET /probe HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  await once(socket, "data");
  socket.write(Buffer.from(frame));
  const [reply] = await once(socket, "data");
  socket.destroy();
  expect([reply[0], reply.readUInt16BE(2)]).toEqual([0x88, code]);
});

test("a flood of pings ends the connection", async () => {
  const { socket, closed } = await openSocket(node.url, "/probe");
  for (let count = 0; count < 1000; count++) socket.ping();
  expect((await closed).code).toBeOneOf([1006, 1008]);
});
