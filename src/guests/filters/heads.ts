/** Between the node's messages and the heads that guests edit. What a guest gives back is checked here. */

import { hostOf } from "../../base/http/authority.ts";
import { bodyLength } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import {
  areWellFormed,
  getHeader,
  type HeaderList,
  isHostOwned,
  isToken,
  omitHeaders,
  withLowerCaseNames,
} from "../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, framingOf } from "../../base/http/message.ts";
import { normalisePath } from "../../base/http/path.ts";
import type { Head, Release } from "../abi/filter/events.ts";
import { publicLookup } from "../capabilities/address-guard.ts";
import type { FilterContext } from "./chain.ts";

export function requestHead(request: EdgeRequest, { scheme }: FilterContext): Head {
  const { authority, method, path, query, headers } = request;
  const pseudo = [":authority", authority, ":path", path + query, ":method", method, ":scheme", scheme];
  return [...pseudo, ...withLowerCaseNames(headers), ...framingOf(request)];
}

export function responseHead({ status, headers, body }: EdgeResponse): Head {
  const length = status === 101 ? undefined : bodyLength(body);
  return [
    ":status",
    `${status}`,
    ...withLowerCaseNames(headers),
    ...(length === undefined ? [] : ["content-length", `${length}`]),
  ];
}

function invalid(what: string): EdgeError {
  return new EdgeError("guest-response", `the guest made ${what}`);
}

function headersOf(head: Head): HeaderList {
  const headers = omitHeaders(head, (name) => name[0] === ":" || isHostOwned(name));
  if (areWellFormed(headers)) return headers;
  throw invalid("a header with a name or value that HTTP forbids");
}

/** Throws `guest-response` unless the head can be sent as it is. */
export function editedRequest(request: EdgeRequest, head: Head, release: Release, context: FilterContext): EdgeRequest {
  const [method = "", authority = "", target = ""] = [":method", ":authority", ":path"].map((n) => getHeader(head, n));
  if (!isToken(method) || method.toUpperCase() === "CONNECT") throw invalid("a method that is not allowed");
  if (hostOf(authority) === undefined) throw invalid("a malformed host");
  const escaped = target.replace(/[ \x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
  const isUnchanged = target === request.path + request.query;
  const [, rawPath, query = ""] = /^(\/[^?#]*)(\?[^#]*)?$/.exec(isUnchanged ? target : escaped) ?? [];
  const isSendable = isUnchanged || /^[\x21-\x7e]+$/.test(escaped);
  const path = rawPath && isSendable ? normalisePath(rawPath, context.mergeSlashes) : undefined;
  if (path === undefined) throw invalid("a malformed path");

  const edited = { ...request, method, authority, path, query, headers: headersOf(head) };
  if (release.properties) edited.properties = release.properties;
  if (release.destination) {
    const url = new URL(release.destination.origin);
    edited.destination = { url, lookup: release.destination.reach === "public" ? publicLookup(url) : undefined };
  }
  return edited;
}

/** Only a response that was switching protocols may have status 101. */
export function statusAndHeaders(head: Head, switching: boolean): Pick<EdgeResponse, "status" | "headers"> {
  const status = getHeader(head, ":status") ?? "";
  if (!/^[2-5]\d\d$/.test(status) && !(switching && status === "101")) throw invalid("a status outside 200 to 599");
  return { status: Number(status), headers: headersOf(head) };
}
