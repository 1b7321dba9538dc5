import type { Buffer } from "node:buffer";
import type { ClientRequest, Server } from "node:http";
import type { Socket } from "node:net";

/**
 * Deno sends any request again when its pooled connection closes, even a POST or one that was cancelled, unless it
 * believes that it already has. Bun ignores the mark.
 */
export function withoutSilentReplay(request: ClientRequest): ClientRequest {
  return Object.assign(request, { _retrying: true });
}

/** By default a head's lines after the thousandth are dropped in silence, even the one that frames its body. */
export function keepingEveryLine<Reader extends ClientRequest | Server>(reader: Reader): Reader {
  reader.maxHeadersCount = 0;
  return reader;
}

/** On connections that it has accepted itself, Bun reports `OPTIONS *` as an error of its parser. */
export function isUnparsedServerOptions({ code, rawPacket }: Error & { code?: string; rawPacket?: Buffer }): boolean {
  return code === "HPE_INVALID_CONSTANT" && /^OPTIONS \* HTTP\/1\.[01]\r\n$/.test(`${rawPacket?.subarray(0, 20)}`);
}

const tolerant = new WeakSet<Socket>();

/**
 * A server that refuses an upload answers and closes, and the next write fails. That would destroy the socket with the
 * answer unread (RFC 9112 section 9.5), so a failed write is ignored, and reading reports the end instead.
 */
export function readOnAfterFailedWrite(socket: Socket): void {
  if (tolerant.has(socket)) return;
  tolerant.add(socket);
  type Done = (error?: NodeJS.ErrnoException | null) => void;
  const unlessReset =
    (done: Done): Done =>
    (error) => {
      done(error?.code === "EPIPE" || error?.code === "ECONNRESET" ? null : error);
    };
  const [write, writev] = [socket._write.bind(socket), socket._writev?.bind(socket)];
  socket._write = (chunk, encoding, done) => write(chunk, encoding, unlessReset(done));
  if (writev) socket._writev = (chunks, done) => writev(chunks, unlessReset(done));
}
