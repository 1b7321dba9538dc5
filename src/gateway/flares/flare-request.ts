import { type Body, discardBody } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { getHeader, omitHeaders } from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, framingOf, type Next } from "../../base/http/message.ts";
import { escapeNonAscii } from "../../base/http/path.ts";
import { readBody } from "../../base/http/read-body.ts";
import { traceHeaders } from "../../base/http/trace-context.ts";
import type { HttpOutcome, RequestHead } from "../../guests/abi/events.ts";
import type { Flare } from "../../guests/flares/protocol.ts";
import type { FlareRunner } from "../../guests/flares/runner.ts";
import type { Forwarding } from "../routing/forwarding.ts";
import { streamFlare } from "./flare-stream.ts";

/** A smaller body fits the kernel's socket buffer, so no slow reader can make the node hold it. */
const LARGE_BODY_BYTES = 64 * 1024;

/** Headers that describe the origin's body, and are wrong for one that replaces it. */
const BODY_HEADERS = ["content-encoding", "content-range", "content-digest", "repr-digest", "digest", "etag"];

const CACHE_HEADERS = ["if-none-match", "if-modified-since", "if-range", "range"];

function isFlaronHeader(name: string): boolean {
  return name.startsWith("x-flaron-");
}

/** The request as `flare` may see it. */
export function requestHead(request: EdgeRequest, { module, grants }: Flare, forwarding: Forwarding): RequestHead {
  const url = `${forwarding.schemeOf(request)}://${request.authority}${request.path}${request.query && escapeNonAscii(request.query)}`;
  const { id, method } = request;
  const trace = module.needs.has("fetch") ? traceHeaders(request.headers) : undefined;
  if (!module.needs.has("headers")) return { id, method, url, trace, headers: undefined };
  const all = ["host", request.authority, ...forwarding.headersOf(request)];
  for (const name of ["content-length", "upgrade"]) {
    const value = getHeader(request.forwarded ? framingOf(request) : request.headers, name);
    if (value !== undefined) all.push(name, value);
  }
  const isHidden = (name: string): boolean => name === "authorization" || name === "cookie" || isFlaronHeader(name);
  return { id, method, url, trace, headers: grants.requires_raw_auth ? all : omitHeaders(all, isHidden) };
}

/** Runs a flare's HTTP handler and carries out its action. */
export async function serveFlare(
  request: EdgeRequest,
  runner: FlareRunner,
  forwarding: Forwarding,
  next: Next,
): Promise<EdgeResponse> {
  if (!runner.flare.module.handlers.http) throw new EdgeError("upgrade-required", "the flare has no handle_request");
  const { module, grants } = runner.flare;
  const getsBody = module.body === "granted" ? grants.requires_body : module.body === "whole";
  let body: Body = request.body;
  let heldBytes = 0;
  let outcome: HttpOutcome;
  try {
    if (getsBody && body !== undefined) {
      runner.checkQueue();
      const { body_bytes, timeout_ms } = runner.flare.grants.limits;
      body = await readBody(body, {
        maxBytes: body_bytes,
        timeoutMs: timeout_ms,
        tooLarge: `the request body is over ${body_bytes} bytes (limits.body_bytes)`,
        late: `the request body took over ${timeout_ms} ms (limits.timeout_ms)`,
        hold(bytes) {
          heldBytes += bytes;
          return runner.countBuffered(bytes) ? undefined : holdsTooMuch();
        },
      });
    }
    const head = requestHead(request, runner.flare, forwarding);
    // Asked only now, since a new version may have come while the body was read.
    if (runner.flare.module.body === "stream") return await streamFlare({ ...request, body }, runner, head);
    const { id, method, url, headers, trace } = head;
    const visible = getsBody && body instanceof Uint8Array ? body : undefined;
    outcome = await runner.run({ kind: "http", id, method, url, headers, trace, body: visible }, request.client);
    if (outcome.body && outcome.body.length >= LARGE_BODY_BYTES) holdUntilSent(request, runner, outcome.body.length);
    if (outcome.action === "respond") {
      return { status: outcome.status ?? 200, headers: outcome.headers, body: outcome.body };
    }
    // The origin's answer to these would be about a response that the client is not going to get.
    // With any other method they guard a change, and must reach it (RFC 9110 section 13.2.1).
    const replacesResponse =
      (outcome.status !== undefined || outcome.body !== undefined) && (method === "GET" || method === "HEAD");
    const isDropped = (name: string): boolean =>
      isFlaronHeader(name) || (replacesResponse && CACHE_HEADERS.includes(name));
    const hidesInterim = request.hidesInterim || replacesResponse;
    const fromOrigin = await next({ ...request, headers: omitHeaders(request.headers, isDropped), body, hidesInterim });
    return outcome.action === "pass" || fromOrigin.upgrade ? fromOrigin : overlay(fromOrigin, outcome);
  } finally {
    if (heldBytes > 0) runner.countBuffered(-heldBytes);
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
    trailers: body === undefined ? response.trailers : undefined,
  };
}
