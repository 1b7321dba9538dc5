/** Requests from policies to servers that the operator has named. */
import type { Buffer } from "node:buffer";
import { messageOf } from "../../base/errors.ts";
import { HttpClient, readResponse } from "../../base/http/client.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { endToEndHeaders, type HeaderList } from "../../base/http/headers.ts";
import type { PolicyHost } from "./policy-host.ts";

const MAX_IDLE_CONNECTIONS = 256;
const client = new HttpClient(MAX_IDLE_CONNECTIONS);

export interface ServiceRequest {
  server: URL;
  /** The `Host` header. */
  host: string;
  method: string;
  target: string;
  headers: HeaderList;
  body?: Uint8Array | undefined;
  timeoutMs: number;
  /** Default: `limits.fetch_bytes`. */
  maxBytes?: number;
}

export interface ServiceResponse {
  status: number;
  headers: HeaderList;
  body: Buffer;
}

/**
 * Undefined if the server gives no answer. That is logged, as is a 5xx. Too many calls at once are an `EdgeError`
 * instead, since a client could cause that, and must not get through a policy that forgives its server's failures.
 */
export async function callService(host: PolicyHost, request: ServiceRequest): Promise<ServiceResponse | undefined> {
  const { queue, fetch_bytes } = host.surroundings.limits;
  if (!host.counts.calls.tryAdd(queue)) {
    throw new EdgeError("overloaded", `filter ${host.name}: ${queue} calls are under way (limits.queue)`);
  }
  const { server, method, target: path, body, timeoutMs, maxBytes = fetch_bytes } = request;
  const headers = ["host", request.host, ...request.headers];
  if (body || !["GET", "HEAD"].includes(method)) headers.push("content-length", `${body?.length ?? 0}`);
  const logFailure = (cause: string): void =>
    host.log.throttled("call", "error", `a call to ${server.origin} failed: ${cause}`);
  const deadline = new AbortController();
  const timer = setTimeout(() => deadline.abort(), timeoutMs);
  try {
    const incoming = await client.send(server, { method, path, headers, signal: deadline.signal }, body);
    const content = await readResponse(incoming, maxBytes, () => new Error(`its answer is over ${maxBytes} bytes`));
    const status = incoming.statusCode ?? 0;
    if (status >= 500) logFailure(`it answered ${status}`);
    return { status, headers: endToEndHeaders(incoming.rawHeaders), body: content };
  } catch (error) {
    logFailure(deadline.signal.aborted ? `it took over ${timeoutMs} ms` : messageOf(error));
    return undefined;
  } finally {
    clearTimeout(timer);
    host.counts.calls.add(-1);
  }
}
