import type { HttpOutcome, RequestHead } from "../abi/events.ts";
import type { Flare } from "../guest/protocol.ts";
import type { FlareRunner } from "../guest/runner.ts";
import { EdgeError } from "../http/edge-error.ts";
import { getHeader, omitHeaders } from "../http/headers.ts";
import { type Body, discardBody, type EdgeRequest, type EdgeResponse, type StreamBody } from "../http/message.ts";
import type { Forwarding } from "./forwarding.ts";
import { LARGE_BODY_BYTES } from "./respond.ts";

/** Headers that describe the origin's body, and are wrong for one that replaces it. */
const BODY_HEADERS = ["content-encoding", "content-range", "content-digest", "repr-digest", "digest", "etag"];

const CACHE_HEADERS = ["if-none-match", "if-modified-since", "if-range", "range"];

/** What comes after the flare: the origin. */
export type Next = (request: EdgeRequest) => Promise<EdgeResponse>;

function isFlaronHeader(name: string): boolean {
  return name.startsWith("x-flaron-");
}

/** The request as `flare` may see it. */
export function requestHead(request: EdgeRequest, { module, grants }: Flare, forwarding: Forwarding): RequestHead {
  const url = `${forwarding.schemeOf(request)}://${request.authority}${request.path}${request.query}`;
  if (!module.needs.has("headers")) return { method: request.method, url, headers: undefined };
  const all = ["host", request.authority, ...forwarding.headersOf(request)];
  for (const name of ["content-length", "upgrade"]) {
    const value = getHeader(request.headers, name);
    if (value !== undefined) all.push(name, value);
  }
  const isHidden = (name: string): boolean => name === "authorization" || name === "cookie" || isFlaronHeader(name);
  return { method: request.method, url, headers: grants.requires_raw_auth ? all : omitHeaders(all, isHidden) };
}

/** Runs a flare's HTTP handler and carries out its action. */
export async function serveFlare(
  request: EdgeRequest,
  runner: FlareRunner,
  forwarding: Forwarding,
  next: Next,
): Promise<EdgeResponse> {
  if (!runner.flare.module.handlers.http) throw new EdgeError("upgrade-required", "the flare has no handle_request");
  let body: Body = request.body;
  let heldBytes = 0;
  let outcome: HttpOutcome;
  try {
    if (runner.flare.grants.requires_body && body !== undefined && "stream" in body) {
      runner.checkQueue();
      body = await readBody(body, runner, (bytes) => {
        heldBytes += bytes;
        return runner.countBuffered(bytes);
      });
    }
    const { method, url, headers } = requestHead(request, runner.flare, forwarding);
    const visible = runner.flare.grants.requires_body && body instanceof Uint8Array ? body : undefined;
    outcome = await runner.run({ kind: "http", method, url, headers, body: visible });
    if (outcome.body && outcome.body.length >= LARGE_BODY_BYTES) holdUntilSent(request, runner, outcome.body.length);
    if (outcome.action === "respond") {
      return { status: outcome.status ?? 200, headers: outcome.headers, body: outcome.body };
    }
    // The origin's answer to these would be about a response that the client is not going to get.
    const replacesResponse = outcome.status !== undefined || outcome.body !== undefined;
    const isDropped = (name: string): boolean =>
      isFlaronHeader(name) || (replacesResponse && CACHE_HEADERS.includes(name));
    const fromOrigin = await next({ ...request, headers: omitHeaders(request.headers, isDropped), body });
    return outcome.action === "pass" || fromOrigin.upgrade ? fromOrigin : overlay(fromOrigin, outcome);
  } finally {
    runner.countBuffered(-heldBytes);
  }
}

function holdUntilSent({ client }: EdgeRequest, runner: FlareRunner, bytes: number): void {
  const fits = runner.countBuffered(bytes);
  client.onEnd(() => runner.countBuffered(-bytes));
  if (!fits) throw holdsTooMuch();
}

function holdsTooMuch(): EdgeError {
  return new EdgeError("overloaded", "the flare already holds as many bodies as it may");
}

function overlay(response: EdgeResponse, { status, headers, body }: HttpOutcome): EdgeResponse {
  if (body !== undefined) discardBody(response.body);
  const isReplaced = (name: string): boolean =>
    getHeader(headers, name) !== undefined || (body !== undefined && BODY_HEADERS.includes(name));
  return {
    status: status ?? (body !== undefined && response.status === 204 ? 200 : response.status),
    headers: [...omitHeaders(response.headers, isReplaced), ...headers],
    body: body ?? response.body,
  };
}

function readBody(
  { stream, length }: StreamBody,
  runner: FlareRunner,
  hold: (bytes: number) => boolean,
): Promise<Uint8Array> {
  const { body_bytes, timeout_ms } = runner.flare.grants.limits;
  const tooLarge = (): EdgeError =>
    new EdgeError("body-too-large", `the request body is over ${body_bytes} bytes (limits.body_bytes)`);
  if (length !== undefined && length > body_bytes) throw tooLarge();

  const { promise, resolve, reject } = Promise.withResolvers<Uint8Array>();
  // One buffer, since a list of tiny chunks would take many times their size.
  let buffer = new Uint8Array(0);
  let total = 0;
  const stop = (error: EdgeError): void => {
    stream.off("data", collect).off("end", finish);
    reject(error);
  };
  const collect = (chunk: Uint8Array): void => {
    const end = total + chunk.length;
    if (end > body_bytes) stop(tooLarge());
    else if (!hold(chunk.length)) stop(holdsTooMuch());
    else {
      if (end > buffer.length) buffer = new Uint8Array(buffer.buffer.transfer(Math.min(2 * end, length ?? body_bytes)));
      buffer.set(chunk, total);
      total = end;
    }
  };
  const finish = (): void => resolve(total === buffer.length ? buffer : buffer.slice(0, total));
  const late = (): void =>
    stop(new EdgeError("request-timeout", `the request body took over ${timeout_ms} ms (limits.timeout_ms)`));
  const timer = setTimeout(late, timeout_ms);
  stream.on("data", collect).on("end", finish);
  stream.on("close", () => stop(new EdgeError("client-closed", "the client left while sending its body")));
  return promise.finally(() => clearTimeout(timer));
}
