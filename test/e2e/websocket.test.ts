import { expect, test } from "bun:test";
import { once } from "node:events";
import { connect, HANDSHAKE, openSocket, rawExchange } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt, resultsOf, script } from "../support/probe.ts";
import { repeat, settled, until } from "../support/wait.ts";
import { flare } from "../support/wasm.ts";

const bench = workbench();
const send = (result) => `(drop (call $ws_send (call $unpack ${result})))`;
const log = (result) => `(call $log_info (call $unpack ${result}))`;
/** Greets, echoes, and logs its close event with the connection's ID and the code as hex. */
const echo = flare(null, {
  definitions: `(data (i32.const 0) "\\ff")
    (func (export "ws_open") (result i32)
      ${send("(call $ws_conn_id)")} ${send("(call $ws_event_type)")} (call $ws_send (i32.const 0) (i32.const 1)))
    (func (export "ws_message") (result i64)
      (if (i64.eqz (call $ws_event_data)) (then (call $ws_close_conn (i32.const 4005))))
      ${send("(call $ws_event_data)")} (i64.const 7))
    (func (export "ws_close")
      (i32.store16 (i32.const 8) (call $ws_close_code))
      (i32.store8 (i32.const 10) (call $ws_send (i32.const 0) (i32.const 1)))
      ${log("(call $ws_conn_id)")} ${log("(call $encoding_hex_encode (i32.const 8) (i32.const 3))")})`,
});
const node = await bench.serve({
  echo: { module: echo },
  probe: probe(),
  small: probe({ limits: { body_bytes: 1000, connections: 1 } }),
  slow: probe({ limits: { cpu_ms: 600_000, timeout_ms: 600_000 } }),
});

async function greeted() {
  const client = await openSocket(node.url, "/echo");
  const greeting = [await client.next(), await client.next(), await client.next()];
  return { ...client, id: greeting[0], greeting };
}

/** The code that `ws_close` saw, and what `ws_send` then returned. */
async function closeEventOf(id) {
  const index = node.logs.indexOf(await node.logged(id));
  const bytes = Buffer.from((await until(() => node.logs[index + 1])).msg, "hex");
  expect(node.logs.filter(({ msg }) => msg === id)).toHaveLength(1);
  return [bytes.readUInt16LE(), bytes[2]];
}

async function ask({ socket, next }, steps) {
  socket.send(script(steps));
  return resultsOf(steps, await next()).map((result) => (Buffer.isBuffer(result) ? String(result) : result));
}

test("ws_open can send, as text when the bytes are UTF-8, and connections have their own IDs", async () => {
  const [first, second] = [await greeted(), await greeted()];
  expect(first.greeting.slice(1)).toEqual(["open", Buffer.from([0xff])]);
  expect(first.id).not.toBe(second.id);
});

test("one connection's messages are handled in order, and keep their type", async () => {
  const { socket, messages } = await greeted();
  const sent = Array.from({ length: 1000 }, (_, index) => (index % 3 ? `é${index}` : Buffer.from(`${index}`)));
  for (const message of sent) socket.send(message);
  await until(() => messages.length === sent.length);
  expect(messages).toEqual(sent);
});

test("ws_close runs once with the peer's code, whoever closes and however", async () => {
  const [polite, asked, rude] = [await greeted(), await greeted(), await greeted()];
  polite.socket.close(4001);
  expect(await closeEventOf(polite.id)).toEqual([4001, 1]);
  asked.socket.send("");
  expect((await asked.closed).code).toBe(4005);
  expect(await closeEventOf(asked.id)).toEqual([4005, 1]);
  rude.socket.terminate();
  expect(await closeEventOf(rude.id)).toEqual([1006, 1]);
});

test("an event shows the upgrade request, under the same rules as any request", async () => {
  const options = { headers: { "x-room": "7", cookie: "a=1" }, protocols: ["chat", "other"] };
  const client = await openSocket(node.url, "/probe/x?y=1", options);
  const headers = ["x-room", "cookie"].map((name) => ["req_header_get", name]);
  expect(await ask(client, [["req_method"], ["req_url"], ...headers, ["ws_event_type"], ["ws_close_code"]])).toEqual([
    ...["GET", `${node.url}/probe/x?y=1`],
    ...["7", null, "message", 0],
  ]);
  expect(client.socket.protocol).toBe("chat");
});

test("a frame leaves only after the event's writes are committed", async () => {
  const client = await openSocket(node.url, "/probe");
  for (let round = 0; round < 20; round++) {
    await ask(client, [["plasma_set", "k", `${round}`]]);
    expect(await probeAt(node, "/small").one("plasma_get", "k")).toBe(`${round}`);
  }
});

test("the WebSocket imports give nothing in a plain request", async () => {
  const steps = [["ws_send", "x"], ["ws_conn_id"], ["ws_event_type"], ["ws_event_data"], ["ws_close_code"]];
  expect(await probeAt(node, "/probe").texts(steps)).toEqual([1, null, null, null, 0]);
});

test.each([
  ["trap", "guest-trap"],
  ["spin", "guest-cpu"],
])("a guest that does a %s closes its own connection and no other", async (step, reason) => {
  const [victim, bystander] = [await openSocket(node.url, "/probe"), await openSocket(node.url, "/probe")];
  victim.socket.send(script([[step]]));
  expect(await victim.closed).toEqual({ code: 1011, reason });
  expect(await ask(bystander, [["ws_event_type"]])).toEqual(["message"]);
});

test("connections and messages are limited", async () => {
  const client = await openSocket(node.url, "/small");
  const refusal = await rawExchange(node.url, `GET /small HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  expect(refusal).toMatch(/^HTTP\/1.1 503 .*x-edged-error: overloaded/s);
  client.socket.send(Buffer.alloc(1001));
  expect((await client.closed).code).toBe(1009);
  await until(() => openSocket(node.url, "/small").catch(() => undefined));
});

test.each([
  ["Version: 13", "Version: 8", /^HTTP\/1.1 426 .*sec-websocket-version: 13/s],
  ["Key: ", "Key: x", /^HTTP\/1.1 400 .*bad-request/s],
  ["Version: 13", "Version: 13\r\nSec-WebSocket-Protocol: a b", /^HTTP\/1.1 400 .*bad-request/s],
])("a handshake with %j changed to %j is refused", async (good, bad, answer) => {
  expect(await rawExchange(node.url, `GET /echo HTTP/1.1\r\n${HANDSHAKE.replace(good, bad)}\r\n\r\n`)).toMatch(answer);
});

/** A client on a bare socket, which reads nothing. Its frames are binary, with a mask of zeros. */
async function deafClient(path) {
  const socket = connect(node.url);
  socket.write(`GET ${path} HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`);
  await once(socket, "data");
  socket.pause();
  const sendFrame = (payload) => {
    const padded = Buffer.concat([payload], Math.max(payload.length, 126));
    const head = Buffer.from([0x82, 0xfe, padded.length >> 8, padded.length & 0xff, 0, 0, 0, 0]);
    return new Promise((done) => socket.write(Buffer.concat([head, padded]), done));
  };
  return { socket, sendFrame };
}

test("ws_send fails once a client that does not read has filled its buffer", async () => {
  const { socket, sendFrame } = await deafClient("/probe");
  // The flare cannot tell this client, so it stores what its own last frame would have said: the status, at address 0.
  const steps = [
    ["ws_send", 0, 1_000_000],
    ["plasma_set", "status", 0, 4],
    ["plasma_increment", "events", 1],
  ];
  await repeat(60, 1, () => sendFrame(script(steps)));
  const guest = probeAt(node, "/probe");
  await until(async () => (await guest.totals([["plasma_get", "events"]]))[0] === 60n);
  expect((await guest.bytes([["plasma_get", "status"]]))[0].readInt32LE()).toBe(1);
  socket.destroy();
});

test("a client that sends faster than its flare handles is held back", async () => {
  const { socket, sendFrame } = await deafClient("/slow");
  await sendFrame(script([["spin"]]));
  let sent = 0;
  repeat(4000, 1, () => sendFrame(Buffer.alloc(60_000)).then(() => sent++));
  expect(await settled(() => sent)).toBeLessThan(1000);
  socket.destroy();
});
