import type { ClientRequest } from "node:http";
import type { Socket } from "node:net";

/**
 * Deno sends any request again when its pooled connection closes, even a POST or one that was cancelled, unless it
 * believes that it already has. Bun ignores the mark.
 */
export function withoutSilentReplay(request: ClientRequest): ClientRequest {
  return Object.assign(request, { _retrying: true });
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
