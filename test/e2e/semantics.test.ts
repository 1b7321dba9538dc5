import { expect, test } from "bun:test";
import { once } from "node:events";
import { connect, HANDSHAKE, mirror, openSocket, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";

const node = await workbench().serve({ probe: probe() }, { origin: (await serveHttp(mirror)).url });

test("Max-Forwards counts down for OPTIONS, and at 0 the node answers (RFC 9110 section 7.6.2)", async () => {
  const send = (method, hops) => node.request("/", { method, headers: { "max-forwards": hops } });
  const passed = await Array.fromAsync(
    [send("OPTIONS", "3"), send("GET", "0")],
    (response) => response.json().headers["max-forwards"],
  );
  expect([passed, await send("OPTIONS", "0")]).toMatchObject([["2", "0"], { status: 200, text: "" }]);
});

test("205 has no content (RFC 9110 section 15.3.6)", async () => {
  const response = await probeAt(node, "/probe").send([["resp_set_status", 205], ["req_method"]]);
  expect(response).toMatchObject({ status: 205, text: "", headers: { "content-length": "0" } });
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
