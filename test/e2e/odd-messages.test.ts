/** Odd requests and responses that nginx passes, and what the node makes of each. The manual gives the reasons. */
import { afterAll, expect, test } from "bun:test";
import { once } from "node:events";
import net from "node:net";
import tls from "node:tls";
import { HANDSHAKE, rawExchange } from "../support/http.ts";
import { Frame, frame, rawSession, requestBlock } from "../support/http2.ts";
import { nodeYaml, workbench } from "../support/node.ts";
import { makeCertificate } from "../support/tools.ts";

const OK = "HTTP/1.1 200 OK\r\nContent-Length: 2\r\nConnection: close\r\n\r\nok";
let [reply, seen] = [OK, ""];
const origin = net.createServer((socket) => {
  seen = "";
  socket
    .on("error", () => undefined)
    .on("data", (chunk) => {
      seen += chunk.toString("latin1");
      if (seen.endsWith(seen.includes("chunked") ? "\r\n0\r\n\r\n" : "\r\n\r\n")) socket.end(reply, "latin1");
    });
});
await once(origin.listen(0, "127.0.0.1"), "listening");
afterAll(() => origin.close());

const bench = workbench();
const routes = [{ path: "/privé" }];
const site = {
  domains: ["*"],
  origin: `http://127.0.0.1:${origin.address().port}`,
  tls: { cert: "a.pem", key: "a.key" },
};
const sites = [site, { domains: ["routed"], routes }];
const folder = bench.folder({ "node.yaml": nodeYaml({ listen: { https: "127.0.0.1:0" }, sites }) });
makeCertificate(folder, "a", "a");
const node = await bench.spawn(folder, ["run"]).ready();

const utf8 = (text) => Buffer.from(text).toString("latin1");
const request = (line, more = "", body = "") => `${line}\r\nHost: a\r\nConnection: close\r\n${more}\r\n${body}`;
const withLine = (line) => request("GET / HTTP/1.1", `${line}\r\n`);
const chunks = (body) => request("POST / HTTP/1.1", "Transfer-Encoding: chunked\r\n", body);
const answering = (response, sent = request("GET / HTTP/1.1")) => {
  reply = response;
  return rawExchange(node.url, sent);
};

test.each([
  [request("LIST / HTTP/1.1"), "LIST / HTTP/1.1\r\n"],
  [request(utf8("GET /?q=café HTTP/1.1")), utf8("GET /?q=café HTTP/1.1\r\n")],
  [request("GET /?q=\xe9 HTTP/1.1"), "GET /?q=\xe9 HTTP/1.1\r\n"],
  [request(utf8("GET /café HTTP/1.1")), "GET /caf%C3%A9 HTTP/1.1\r\n"],
  [request('GET /a|{}^`"<> HTTP/1.1'), 'GET /a|{}^`"<> HTTP/1.1\r\n'],
  [request("\r\nGET  /  HTTP/1.2 "), "GET / HTTP/1.1\r\n"],
  [withLine("X_Y: \xe9\t1"), "\r\nX_Y: \xe9\t1\r\n"],
  ...["2 ", "2;", "2 ; a=b/c", '2;a="b;c"'].map((line) => [
    chunks(`${line}\r\nok\r\n0\r\n\r\n`),
    "\r\n\r\n2\r\nok\r\n0\r\n\r\n",
  ]),
])("the request %j reaches the origin with %j", async (sent, arrives) => {
  expect(await answering(OK, sent)).toStartWith("HTTP/1.1 200 ");
  expect(seen).toContain(arrives);
});

test("an unescaped path meets the route that is written in Unicode", async () => {
  expect(await answering(OK, request(utf8("GET /privé HTTP/1.1")).replace("Host: a", "Host: routed"))).toContain(
    "no-origin",
  );
});

test("an unescaped query and a rare method reach the origin from HTTP/2 too", async () => {
  reply = OK;
  const session = rawSession(node.url);
  session.send(frame(Frame.headers, 5, 1, requestBlock("LIST", utf8("/?q=café"))));
  await session.next(Frame.data, 1);
  session.socket.destroy();
  expect(seen).toStartWith(utf8("LIST /?q=café HTTP/1.1\r\n"));
});

test.each([
  "GET / HTTP/1.1\nHost: a\n\n",
  request("GET /?a#b HTTP/1.1"),
  request("GET ftp://a/ HTTP/1.1"),
  request("get / HTTP/1.1"),
  request("GET / HTTP/1.1").replace("Host: a", "Host: a!b"),
  ...["X[]: 1", "X", "X: a\x01b", "Transfer-Encoding: chunked\t"].map(withLine),
  ...["2\nok\n0\n\n", '2;a="\r\nok\r\n0\r\n\r\n', "0\r\nContent-Length: 1\r\n\r\n"].map(chunks),
])("the request %j gets 400", async (sent) => {
  expect(await answering(OK, sent)).toStartWith("HTTP/1.1 400 ");
});

const response = (lines, body = "ok", first = "HTTP/1.1 200 OK") => `${first}\r\n${lines}\r\n\r\n${body}`;
const LENGTH = "Content-Length: 2";

test.each([
  ...["HTTP/1.1 200", "HTTP/1.1  200OK", "HTTP/1.1 200.1 a\x01", "HTTP/2.0 200 OK"].map((first) => [
    response(LENGTH, "ok", first),
    "",
  ]),
  ["HTTP/1.1 200 OK\nX: 1\nContent-Length: 2\n\nok", "X: 1\r\n"],
  [response(`X[]: 1\r\nStray\r\nY: a\x01b\r\n${LENGTH}`), "Y: a b\r\n"],
  [response(`${LENGTH}\r\n${LENGTH}`), ""],
  [response(`Transfer-Encoding: identity\r\n${LENGTH}`), ""],
  [response(LENGTH, "okHTTP/1.1 200 OK\r\n\r\n"), ""],
])("the response %j is passed on with the lines %j", async (sent, lines) => {
  expect(await answering(sent)).toMatch(new RegExp(`^HTTP/1.1 200 OK\r\n${lines}x-request-id: .*\r\n\r\nok$`, "s"));
});

test.each([
  "ICY 200 OK\r\n\r\nok",
  response(LENGTH, "ok", "HTTP/1.1 2000 OK"),
  ...[`${LENGTH}\r\nContent-Length: 3`, "Content-Length: +2", "Content-Length: 2, 2", "Content-Length : 2"].map(
    (lines) => response(lines),
  ),
  response("Transfer-Encoding: chunked\r\nTransfer-Encoding: chunked", "0\r\n\r\n"),
  response("Transfer-Encoding: chunked", "2\nok\n0\n\n"),
])("the response %j gives 502", async (sent) => {
  expect(await answering(sent)).toStartWith("HTTP/1.1 502 ");
});

const DISPOSITION = utf8('Content-Disposition: attachment; filename="é"');

test.each([
  [
    "a chunked response",
    request("GET / HTTP/1.1"),
    response(`${DISPOSITION}\r\nTransfer-Encoding: chunked`, "2\r\nok\r\n0\r\n\r\n"),
  ],
  ["a response with a length", request("GET / HTTP/1.1"), response(`${DISPOSITION}\r\n${LENGTH}`)],
  [
    "a handshake",
    `GET / HTTP/1.1\r\n${HANDSHAKE}\r\n\r\n`,
    response(`${DISPOSITION}\r\nUpgrade: websocket`, "", "HTTP/1.1 101 OK"),
  ],
])("the header bytes of %s pass unchanged over TLS", async (_, sent, answer) => {
  reply = answer;
  const socket = tls.connect({ host: "127.0.0.1", port: Number(new URL(node.https).port), rejectUnauthorized: false });
  socket.write(sent);
  const [bytes] = await once(socket, "data");
  socket.destroy();
  expect(bytes.toString("latin1")).toContain(`\r\n${DISPOSITION}\r\n`);
});
