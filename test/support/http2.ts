import { afterAll } from "bun:test";
import { once } from "node:events";
import http2 from "node:http2";
import { connect } from "./http.ts";
import { until } from "./wait.ts";

/** A loopback HTTP/2 server that lasts for the test file. With `tls` it speaks HTTP/1.1 too. */
export async function serveHttp2(handler, { tls, ...options } = {}) {
  const server = tls
    ? http2.createSecureServer({ ...tls, ...options, allowHTTP1: true }, handler)
    : http2.createServer(options, handler);
  const sessions = [];
  server.on("session", (session) => sessions.push(session.on("error", () => undefined))).listen(0, "127.0.0.1");
  afterAll(() => {
    for (const session of sessions) session.destroy();
    server.close();
  });
  await once(server, "listening");
  const { port } = server.address();
  return { server, sessions, port, url: tls ? `https://localhost:${port}` : `h2c://127.0.0.1:${port}` };
}

export function openSession(url, options = {}) {
  const session = http2.connect(url, { rejectUnauthorized: false, ...options }).on("error", () => undefined);
  afterAll(() => session.destroy());
  return session;
}

export async function exchange(session, fields, { body, trailers } = {}) {
  const stream = session.request(
    { ":method": body ? "POST" : "GET", ...fields },
    { waitForTrailers: Boolean(trailers) },
  );
  const result = { interim: [] };
  stream
    .on("headers", (headers) => result.interim.push(headers))
    .on("trailers", (got) => Object.assign(result, { trailers: got }));
  if (trailers) stream.on("wantTrailers", () => stream.sendTrailers(trailers));
  if (body) stream.end(body);
  const [headers] = await once(stream, "response");
  const text = Buffer.concat(await stream.toArray()).toString();
  return { ...result, headers, status: headers[":status"], text };
}

export const Frame = {
  data: 0,
  headers: 1,
  reset: 3,
  settings: 4,
  ping: 6,
  goAway: 7,
  windowUpdate: 8,
  continuation: 9,
};
export const PREFACE = "PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n";

export function frame(type, flags, stream, payload = []) {
  const bytes = Buffer.concat([Buffer.alloc(9), Buffer.from(payload, "latin1")]);
  bytes.writeUIntBE(bytes.length - 9, 0, 3);
  bytes.set([type, flags], 3);
  bytes.writeUInt32BE(stream, 5);
  return bytes;
}

/** A header block of literals, each shorter than 127 bytes. */
export function block(...lines) {
  return lines
    .map(([name, value]) => `\0${String.fromCharCode(name.length)}${name}${String.fromCharCode(value.length)}${value}`)
    .join("");
}

export function requestBlock(method, path, ...lines) {
  return block([":method", method], [":scheme", "http"], [":authority", "a"], [":path", path], ...lines);
}

/** Calls `onFrame` for each frame that comes on `socket`, after its first `skipped` bytes. */
export function readFrames(socket, onFrame, skipped = 0) {
  let [rest, toSkip] = [Buffer.alloc(0), skipped];
  socket.on("data", (chunk) => {
    rest = Buffer.concat([rest, chunk.subarray(toSkip)]);
    toSkip = Math.max(0, toSkip - chunk.length);
    while (rest.length >= 9 && rest.length >= 9 + rest.readUIntBE(0, 3)) {
      const end = 9 + rest.readUIntBE(0, 3);
      onFrame({ type: rest[3], flags: rest[4], stream: rest.readUInt32BE(5), payload: rest.subarray(9, end) });
      rest = rest.subarray(end);
    }
  });
}

/** A connection with prior knowledge, on which the test writes the frames. */
export function rawSession(url) {
  const [socket, frames] = [connect(url), []];
  readFrames(socket, (received) => frames.push(received));
  socket.write(Buffer.concat([Buffer.from(PREFACE), frame(Frame.settings, 0, 0)]));
  const next = (type, id) => until(() => frames.find((one) => one.type === type && (id ?? one.stream) === one.stream));
  return { socket, frames, next, send: (...parts) => socket.write(Buffer.concat(parts)) };
}
