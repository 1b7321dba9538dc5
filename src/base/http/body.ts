import { Readable } from "node:stream";

/** For this long, a client may go on sending what nobody reads. */
export const LINGER_MS = 5000;
/** A request's body up to this size is passed on whole if it has come with the head. */
export const MAX_WHOLE_BODY_BYTES: number = 64 * 1024;

/** A body that is still arriving. `length` is undefined when its sender did not declare one. */
export interface StreamBody {
  stream: Readable;
  length: number | undefined;
  /** It is given up if whoever it is being sent to takes nothing for this long. */
  stallMs?: number;
}

export type Body = Uint8Array | StreamBody | undefined;

/** Stands in a response to HEAD for the body that GET would have had. */
export function hollowBody(length: number | undefined): StreamBody {
  return { stream: Readable.from([]), length };
}

export function bodyLength(body: Body): number | undefined {
  return body === undefined ? 0 : body.length;
}

/** Calls `listener` if the stream closes before its end, or already has: a filter may have kept it waiting. */
export function onBreak(stream: Readable, listener: () => void): void {
  const check = (): void => void (stream.readableEnded || listener());
  if (stream.destroyed) queueMicrotask(check);
  else stream.once("close", check);
}

/** Releases whatever is still sending `body`. */
export function discardBody(body: Body): void {
  if (body !== undefined && "stream" in body) body.stream.destroy();
}

/**
 * Reads a request body that nobody wants. A client that is still sending would otherwise never read its response
 * (RFC 9112 section 9.6). One that goes on for too long is cut off.
 */
export function discardRest(stream: Readable): void {
  if (stream.readableEnded || stream.destroyed) return;
  const timer = setTimeout(() => stream.destroy(), LINGER_MS);
  for (const event of ["end", "close"]) stream.once(event, () => clearTimeout(timer));
  stream.resume();
}
