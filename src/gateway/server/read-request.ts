/** Turns the head of an HTTP/1.1 or HTTP/2 request into the node's model, or refuses it with an `EdgeError`. */
import { Buffer, isUtf8 } from "node:buffer";
import { hostOf } from "../../base/http/authority.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import type { Client, EdgeRequest } from "../../base/http/message.ts";
import { requestIdOf } from "../../base/http/trace-context.ts";
import type { RequestHead } from "../../base/http/v1/request-parser.ts";

const MAX_HEADER_LINES = 1000;

export function badRequest(cause: string): EdgeError {
  return new EdgeError("bad-request", cause);
}

export function headTooLarge(maxBytes: number): EdgeError {
  return new EdgeError("headers-too-large", `the request's head is over ${maxBytes} bytes (listen.max_header_bytes)`);
}

/** The request has no body yet, and is not a WebSocket handshake. `target` is a path with its query, or `*`. */
export function newRequest(
  method: string,
  scheme: EdgeRequest["scheme"],
  authority: string,
  target: string,
  headers: HeaderList,
  client: Client,
): EdgeRequest {
  if (headers.length > 2 * MAX_HEADER_LINES) {
    throw new EdgeError("headers-too-large", `the request has over ${MAX_HEADER_LINES} header lines`);
  }
  if (method === "CONNECT") throw badRequest("edged is not a forward proxy");
  const queryStart = target.indexOf("?");
  const path = queryStart < 0 ? target : target.slice(0, queryStart);
  if (!/^\/[!"$-~]*$/.test(target)) checkOddTarget(method, target, path);
  return {
    id: requestIdOf(headers),
    method,
    scheme,
    authority,
    path,
    query: queryStart < 0 ? "" : target.slice(queryStart),
    headers,
    body: undefined,
    trailers: undefined,
    websocket: false,
    client,
    observer: undefined,
  };
}

function checkOddTarget(method: string, target: string, path: string): void {
  if (method === "OPTIONS" && target === "*") return;
  if (target.includes("#")) throw badRequest("the request target has a fragment");
  if (!/^\/[!-~\x80-\xff]*$/.test(target)) throw badRequest("the request target is not a path");
  // Routes are written in Unicode, so a path in another encoding could name the same thing and match none.
  if (!isUtf8(Buffer.from(path, "latin1"))) throw badRequest("the path has unescaped bytes that are not UTF-8");
}

export function readHttp1Request(head: RequestHead, scheme: EdgeRequest["scheme"], client: Client): EdgeRequest {
  const { method, headers, version } = head;
  let { target } = head;
  // Two Host lines are joined with a comma, which no valid authority has.
  let authority = getHeader(headers, "host");
  if (authority === undefined && version !== "1.0") throw badRequest("there is no Host");
  if (!target.startsWith("/") && method !== "CONNECT") {
    if (hostOf(authority ?? "") === undefined) throw badRequest("Host is malformed or repeated");
    if (target !== "*") [authority, target] = splitAbsolute(target, scheme);
  }
  const request = newRequest(method, scheme, authority ?? "", target, headers, client);
  // Any other upgrade, such as h2c, is ignored and the request served as it is.
  if (head.upgrade !== undefined && method === "GET" && version === "1.1") {
    request.websocket = /(^|,)\s*websocket\s*(,|$)/.test(head.upgrade);
  }
  if (request.websocket && head.framing !== 0) throw badRequest("a WebSocket handshake has a body");
  return request;
}

/** A target in absolute form, whose authority overrides Host (RFC 9112 section 3.2.2). */
function splitAbsolute(target: string, scheme: EdgeRequest["scheme"]): [authority: string, target: string] {
  const [, secure, authority, rest] = /^http(s?):\/\/([^/?]+)\/?(.*)$/i.exec(target) ?? [];
  if (!authority) throw badRequest("the request target is neither a path nor a URL with a host");
  // RFC 9110 section 7.4.
  if (secure && scheme !== "https") throw badRequest("an https URL was asked for without TLS");
  return [authority, `/${rest}`];
}

/** Whether the client waits to be asked for its body. Other expectations are ignored (RFC 9110 section 10.1.1). */
export function expectsContinue(headers: HeaderList): boolean {
  return /(^|,)\s*100-continue\s*(,|$)/i.test(getHeader(headers, "expect") ?? "");
}
