import { afterAll } from "bun:test";
import { once } from "node:events";
import http from "node:http";
import net from "node:net";
import { WebSocket } from "ws";
import { until } from "./wait.ts";

const agent = new http.Agent({ keepAlive: true });

/** Opens a request whose path is sent exactly as given. */
export function open(base, path, options = {}) {
  const { hostname, port } = new URL(base);
  return http.request({ host: hostname, port, path, agent, ...options });
}

export async function request(base, path, { body, ...options } = {}) {
  const outgoing = open(base, path, { method: body === undefined ? "GET" : "POST", ...options });
  outgoing.end(body);
  const [incoming] = await once(outgoing, "response");
  const bytes = Buffer.concat(await incoming.toArray());
  const { statusCode: status, headers, rawHeaders } = incoming;
  const text = bytes.toString();
  return { status, headers, rawHeaders, bytes, text, error: headers["x-edged-error"], json: () => JSON.parse(text) };
}

export function connect(base) {
  const { hostname, port } = new URL(base);
  return net.connect(Number(port), hostname).on("error", () => undefined);
}

/** Sends bytes as they are, and returns everything up to the server's close. */
export async function rawExchange(base, text) {
  const socket = connect(base);
  socket.write(text, "latin1");
  return Buffer.concat(await socket.toArray()).toString("latin1");
}

/** A loopback server that lasts for the test file. */
export async function serveHttp(handler, create = http.createServer) {
  const server = create(handler).listen({ host: "127.0.0.1", port: 0, backlog: 1024 });
  afterAll(() => {
    server.closeAllConnections();
    server.close();
  });
  await once(server, "listening");
  return { server, port: server.address().port, url: `http://127.0.0.1:${server.address().port}` };
}

/** Answers with the request as it arrived. */
export async function mirror(incoming, outgoing) {
  const body = Buffer.concat(await incoming.toArray()).toString();
  const { method, url, headers, rawHeaders } = incoming;
  outgoing.end(JSON.stringify({ method, url, headers, rawHeaders, body, port: incoming.socket.remotePort }));
}

let nextPort = 10_000 + (process.pid % 100) * 200;

/** A free loopback port, from this process's own block below those that the system hands out, so it stays free. */
export async function freePort() {
  const port = nextPort++;
  const server = net.createServer().listen(port, "127.0.0.1");
  if (!(await once(server, "listening").catch(() => false))) return freePort();
  await new Promise((done) => server.close(done));
  return port;
}

/** Text messages arrive as strings and binary ones as buffers. */
export async function openSocket(base, path, { protocols = [], ...options } = {}) {
  const socket = new WebSocket(base.replace("http", "ws") + path, protocols, options);
  const messages = [];
  socket.on("message", (data, binary) => messages.push(binary ? Buffer.from(data) : data.toString()));
  const closed = new Promise((done) => socket.on("close", (code, reason) => done({ code, reason: String(reason) })));
  await once(socket, "open");
  socket.on("error", () => undefined);
  const next = async () => {
    await until(() => messages.length > 0);
    return messages.shift();
  };
  return { socket, messages, closed, next };
}

export const HANDSHAKE = [
  "Host: example.test",
  "Connection: Upgrade",
  "Upgrade: websocket",
  "Sec-WebSocket-Version: 13",
  `Sec-WebSocket-Key: ${Buffer.alloc(16, 7).toString("base64")}`,
].join("\r\n");
