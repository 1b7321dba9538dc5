import { type Body, bodyLength, onBreak } from "./body.ts";
import { EdgeError } from "./edge-error.ts";

export interface BodyLimits {
  maxBytes: number;
  timeoutMs: number;
  /** The causes to give when either is passed. */
  tooLarge: string;
  late: string;
  /** Told of each chunk's length. It may return a reason to stop. */
  hold?(bytes: number): EdgeError | undefined;
}

/** Reads a request's body into a buffer of its own. Every failure is an `EdgeError`. */
export async function readBody(body: Body, limits: BodyLimits): Promise<Uint8Array<ArrayBuffer>> {
  const { maxBytes } = limits;
  const length = bodyLength(body);
  if (length !== undefined && length > maxBytes) throw new EdgeError("body-too-large", limits.tooLarge);
  if (body === undefined || !("stream" in body)) return new Uint8Array(body ?? []);

  const { stream } = body;
  const { promise, resolve, reject } = Promise.withResolvers<Uint8Array<ArrayBuffer>>();
  // One buffer, since a list of tiny chunks would take many times their size.
  let buffer = new Uint8Array(0);
  let total = 0;
  const stop = (error: EdgeError): void => {
    stream.off("data", collect).off("end", finish);
    reject(error);
  };
  const collect = (chunk: Uint8Array): void => {
    const end = total + chunk.length;
    const refusal = end > maxBytes ? new EdgeError("body-too-large", limits.tooLarge) : limits.hold?.(chunk.length);
    if (refusal) {
      stop(refusal);
      return;
    }
    if (end > buffer.length) buffer = new Uint8Array(buffer.buffer.transfer(Math.min(2 * end, length ?? maxBytes)));
    buffer.set(chunk, total);
    total = end;
  };
  const finish = (): void => resolve(total === buffer.length ? buffer : buffer.slice(0, total));
  const timer = setTimeout(() => stop(new EdgeError("request-timeout", limits.late)), limits.timeoutMs);
  stream.on("data", collect).on("end", finish);
  onBreak(stream, () => stop(new EdgeError("client-closed", "the client left while sending its body")));
  return promise.finally(() => clearTimeout(timer));
}
