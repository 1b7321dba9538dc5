import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { messageOf } from "../../base/errors.ts";
import type { Body } from "../../base/http/body.ts";
import { HttpClient, readResponse } from "../../base/http/client.ts";
import { decodeWhole, isDecodable } from "../../base/http/codings.ts";
import {
  areWellFormed,
  endToEndHeaders,
  getHeader,
  type HeaderList,
  isToken,
  omitHeaders,
} from "../../base/http/headers.ts";
import { publicLookup, type Reach, reachOf } from "./address-guard.ts";
import type { Grants } from "./guest.ts";
import type { Invocation } from "./invocation.ts";

export interface OutboundRequest {
  url: URL;
  method: string;
  headers: HeaderList;
  body: Body;
  /** In place of the host of `url`, for a server that the operator has named. */
  host?: string;
}

export interface OutboundResponse {
  status: number;
  headers: HeaderList;
  body: Buffer;
}

const MAX_REDIRECTS = 5;
const MAX_IDLE_CONNECTIONS = 64;
const REDIRECTS = [301, 302, 303, 307, 308];
const CREDENTIALS = ["authorization", "cookie"];

/** Apart, so that a connection made under one rule is never reused under the other. */
const clients: Record<Reach, HttpClient> = {
  public: new HttpClient(MAX_IDLE_CONNECTIONS),
  any: new HttpClient(MAX_IDLE_CONNECTIONS),
};

/** Fetches under the guest's grants. A denial, limit or failure is logged, and gives undefined. */
export async function guestFetch(call: Invocation, request: OutboundRequest): Promise<OutboundResponse | undefined> {
  return call.spend("fetches") ? attempt(call, request, Number.POSITIVE_INFINITY, follow) : undefined;
}

/** As `guestFetch`, for a guest that handles redirects itself and whose `reach` has been judged. */
export function guestCall(
  call: Invocation,
  request: OutboundRequest,
  reach: Reach,
  wantedMs: number,
): Promise<OutboundResponse | undefined> {
  return attempt(call, request, wantedMs, async (traced, grants, signal) => {
    const incoming = await send(traced, reach, signal);
    return { status: incoming.statusCode ?? 0, ...(await read(incoming, grants)) };
  });
}

/**
 * For a guest that streams both bodies, so neither has a limit. Settles when the response's headers arrive, and logs
 * what it rejects with. `ending` cuts the exchange off at any time.
 */
export function guestStream(
  call: Invocation,
  request: OutboundRequest,
  wantedMs: number,
  ending: AbortSignal,
): Promise<IncomingMessage> {
  return within(call, request, wantedMs, ending, async (traced, grants, signal) => {
    const incoming = await send(traced, reachOf(traced.url, grants), signal, false);
    // Whoever reads it sees it close.
    return incoming.on("error", () => undefined);
  });
}

function attempt(
  call: Invocation,
  request: OutboundRequest,
  wantedMs: number,
  exchange: typeof follow,
): Promise<OutboundResponse | undefined> {
  return within(call, request, wantedMs, undefined, (traced, grants, signal) => {
    if ((traced.body?.length ?? 0) > grants.limits.fetch_bytes) throw tooLarge("request", grants);
    return exchange(traced, grants, signal);
  }).catch(() => undefined);
}

async function within<T>(
  call: Invocation,
  request: OutboundRequest,
  wantedMs: number,
  ending: AbortSignal | undefined,
  exchange: (request: OutboundRequest, grants: Grants, signal: AbortSignal) => Promise<T>,
): Promise<T> {
  const { grants } = call.guest;
  const timeoutMs = Math.min(grants.limits.fetch_timeout_ms, grants.limits.timeout_ms, wantedMs);
  const limit = timeoutMs === wantedMs ? "the guest's own time-out" : "limits.fetch_timeout_ms";
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), timeoutMs);
  ending?.addEventListener("abort", () => deadline.abort());
  try {
    checkRequest(request);
    // A request is output too: it must not tell of a write that may yet be lost.
    if (call.group && (await call.group.committed).failure !== undefined) throw new Error("a commit failed");
    return await exchange(traced(request, call), grants, deadline.signal);
  } catch (error) {
    const late = Object.assign(new Error(`it took over ${timeoutMs} ms (${limit})`), { code: "ETIMEDOUT" });
    const cause = deadline.signal.aborted ? late : error;
    // The path and query may hold a token.
    if (!ending?.aborted) call.warn(`a fetch from ${request.url.origin} failed: ${messageOf(cause)}`);
    throw cause;
  } finally {
    clearTimeout(timer);
  }
}

/** What the guest has set itself is left alone. */
function traced(request: OutboundRequest, { cause }: Invocation): OutboundRequest {
  const lacks = (name: string): boolean => getHeader(request.headers, name) === undefined;
  const id = cause && lacks("x-request-id") ? ["x-request-id", cause.id] : [];
  return { ...request, headers: [...request.headers, ...id, ...(lacks("traceparent") ? (cause?.trace ?? []) : [])] };
}

function tooLarge(what: string, { limits }: Grants): Error {
  return new Error(`the ${what} is larger than ${limits.fetch_bytes} bytes (limits.fetch_bytes)`);
}

function checkRequest({ method, headers }: OutboundRequest): void {
  if (!isToken(method) || method === "CONNECT") throw new Error("the method is not allowed");
  if (!areWellFormed(headers)) {
    throw new Error("a header has a name or value that HTTP forbids");
  }
}

async function follow(first: OutboundRequest, grants: Grants, signal: AbortSignal): Promise<OutboundResponse> {
  let request = first;
  for (let redirects = 0; redirects <= MAX_REDIRECTS; redirects++) {
    const incoming = await send(request, reachOf(request.url, grants), signal);
    const status = incoming.statusCode ?? 0;
    const { location } = incoming.headers;
    if (location === undefined || !REDIRECTS.includes(status)) return { status, ...(await read(incoming, grants)) };
    incoming.destroy();
    request = redirected(request, status, location);
  }
  throw new Error(`it was redirected more than ${MAX_REDIRECTS} times`);
}

/** As the Fetch standard has it (section 4.4). */
function redirected(request: OutboundRequest, status: number, location: string): OutboundRequest {
  const url = URL.parse(location, request.url);
  if (!url) throw new Error("it was redirected to a malformed URL");
  const becomesGet = status === 303 ? request.method !== "HEAD" : status < 303 && request.method === "POST";
  const headers = omitHeaders(
    request.headers,
    (name) =>
      (becomesGet && name.startsWith("content-")) || (url.origin !== request.url.origin && CREDENTIALS.includes(name)),
  );
  return becomesGet ? { url, method: "GET", headers, body: undefined } : { ...request, url, headers };
}

function send(request: OutboundRequest, reach: Reach, signal: AbortSignal, decodes = true): Promise<IncomingMessage> {
  const { url, method, body } = request;
  // Another Host would reach another site at the allowed address.
  const headers = ["host", request.host ?? url.host, ...omitHeaders(endToEndHeaders(request.headers), isOwnHeader)];
  headers.push("accept-encoding", decodes ? "gzip, br" : (getHeader(request.headers, "accept-encoding") ?? "identity"));
  if (getHeader(headers, "user-agent") === undefined) headers.push("user-agent", "edged");
  if (body && body.length === undefined) headers.push("transfer-encoding", "chunked");
  else if (body || !["GET", "HEAD"].includes(method)) headers.push("content-length", String(body?.length ?? 0));
  const lookup = reach === "public" ? publicLookup(url) : undefined;
  return clients[reach].send(url, { method, path: url.pathname + url.search, headers, lookup, signal }, body);
}

function isOwnHeader(name: string): boolean {
  return name === "host" || name === "accept-encoding" || name === "expect";
}

async function read(incoming: IncomingMessage, grants: Grants): Promise<Omit<OutboundResponse, "status">> {
  const maxBytes = grants.limits.fetch_bytes;
  const body = await readResponse(incoming, maxBytes, () => tooLarge("response", grants));
  const headers = endToEndHeaders(incoming.rawHeaders);
  const coding = getHeader(headers, "content-encoding");
  const decoded = isDecodable(coding) ? await decodeWhole(body, coding, maxBytes) : body;
  if (decoded === "too-large") throw tooLarge("response", grants);
  if (decoded === "undecodable") throw new Error("the response cannot be decompressed");
  if (decoded === body) return { headers, body };
  return { headers: omitHeaders(headers, (name) => name === "content-encoding"), body: Buffer.from(decoded.buffer) };
}
