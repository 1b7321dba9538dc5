import { Buffer } from "node:buffer";
import { type IncomingMessage, type ServerResponse, STATUS_CODES } from "node:http";
import type { Duplex, Readable, Writable } from "node:stream";
import { getHeader, type HeaderList } from "../http/headers.ts";
import { bodyLength, discardBody, discardRest, type EdgeResponse, hasNoBody, onBreak } from "../http/message.ts";

/** A smaller body fits the kernel's socket buffer, so no slow reader can make the node hold it. */
export const LARGE_BODY_BYTES = 64 * 1024;
/** How long a client may read nothing of a body that the node holds in memory. */
export const STALLED_READER_MS = 60_000;

export function framedHeaders({ status, headers, body }: EdgeResponse, close: boolean): HeaderList {
  const length = bodyLength(body);
  const framed = length === undefined || hasNoBody(status) ? [...headers] : [...headers, "content-length", `${length}`];
  if (close) framed.push("connection", "close");
  return framed;
}

/** A body that breaks off must not look complete, so the client's connection is cut too. */
export function relay(source: Readable, target: Writable): void {
  source.on("error", () => target.destroy());
  onBreak(source, () => target.destroy());
  target.on("close", () => source.readableEnded || source.destroy());
  source.pipe(target);
}

/** `close` tells the client not to reuse the connection. */
export function writeResponse(outgoing: ServerResponse, response: EdgeResponse, close: boolean): void {
  const { status, body } = response;
  if (outgoing.destroyed) {
    discardBody(body);
    return;
  }
  const { req: incoming } = outgoing;
  const unread = !incoming.complete && incoming.listenerCount("data") === 0 && declaresBody(incoming);
  outgoing.writeHead(status, framedHeaders(response, close));
  const sent = hasNoBody(status) || incoming.method === "HEAD" ? undefined : body;
  if (sent !== body) discardBody(body);
  if (unread) discardRest(incoming);

  if (sent !== undefined && "stream" in sent) {
    // An event stream may have nothing to say for a long while.
    if (sent.length === undefined) outgoing.flushHeaders();
    relay(sent.stream, outgoing);
  } else if (unread || (sent?.length ?? 0) >= LARGE_BODY_BYTES) {
    // Ending may close the connection, which with unread data on it would take the response along.
    const end = (): unknown =>
      unread && !incoming.complete ? incoming.once("end", () => outgoing.end()) : outgoing.end();
    writeInPieces(outgoing, sent ?? new Uint8Array(0), end);
  } else {
    outgoing.end(sent);
  }
}

function declaresBody({ rawHeaders }: IncomingMessage): boolean {
  return (getHeader(rawHeaders, "transfer-encoding") ?? getHeader(rawHeaders, "content-length") ?? "0") !== "0";
}

function writeInPieces(outgoing: ServerResponse, body: Uint8Array, done: () => void): void {
  if (body.length === 0) outgoing.flushHeaders();
  const stalled = setTimeout(() => outgoing.destroy(), STALLED_READER_MS);
  outgoing.once("close", () => clearTimeout(stalled));
  const writeFrom = (offset: number): void => {
    if (outgoing.destroyed) return;
    stalled.refresh();
    const end = offset + 4 * LARGE_BODY_BYTES;
    if (offset >= body.length) done();
    else outgoing.write(body.subarray(offset, end), () => writeFrom(end));
  };
  writeFrom(0);
}

export function encodeHead(status: number, headers: HeaderList): Buffer {
  let head = `HTTP/1.1 ${status} ${STATUS_CODES[status] ?? ""}\r\n`;
  for (let i = 0; i < headers.length; i += 2) head += `${headers[i]}: ${headers[i + 1]}\r\n`;
  return Buffer.from(`${head}\r\n`, "latin1");
}

/** Declines an upgrade. The HTTP server has already let go of that connection, so it ends with this response. */
export function writeResponseToSocket(socket: Duplex, response: EdgeResponse): void {
  const { status, body } = response;
  socket.once("finish", () => socket.destroy());
  socket.write(encodeHead(status, framedHeaders(response, true)));
  if (body !== undefined && "stream" in body) {
    relay(body.stream, socket);
    return;
  }
  const stalled = setTimeout(() => socket.destroy(), STALLED_READER_MS);
  socket.once("close", () => clearTimeout(stalled));
  socket.end(hasNoBody(status) ? undefined : body);
}
