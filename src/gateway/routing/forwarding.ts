import ipaddr from "ipaddr.js";
import { getHeader, type HeaderList, HeaderNames, listMembers, passedHeaders } from "../../base/http/headers.ts";
import type { EdgeRequest } from "../../base/http/message.ts";

type Range = [ipaddr.IPv4 | ipaddr.IPv6, number];

export function claimsForwarding(name: string): boolean {
  // Some origins read an underscore as a hyphen. The length spares most headers the pattern.
  return name.length >= "forwarded".length && /^(forwarded$|x[-_]real[-_]ip$|x[-_]forwarded[-_])/i.test(name);
}

/** These are written anew, whoever has sent them. */
const REWRITTEN = new HeaderNames(["host", "x-request-id", "x-forwarded-for"]);
const isRewritten = (name: string): boolean => REWRITTEN.has(name);
const isRewrittenOrClaim = (name: string): boolean => REWRITTEN.has(name) || claimsForwarding(name);

/** One member of `X-Forwarded-For` as an address alone, in one spelling. Some proxies add a port, or brackets. */
function addressOfHop(hop: string): string {
  if (!hop.includes(":")) return hop;
  const [, bracketed, withoutPort] = /^(?:\[(.*)\](?::\d+)?|([^:]*):\d+)$/.exec(hop) ?? [];
  const address = bracketed ?? withoutPort ?? hop;
  return ipaddr.IPv6.isValid(address) ? ipaddr.process(address).toString() : address;
}

function hopsOf(headers: HeaderList): string[] {
  return listMembers(getHeader(headers, "x-forwarded-for")).map(addressOfHop);
}

/** Decides whose `X-Forwarded-*` headers to believe, and writes this hop's. */
export class Forwarding {
  private readonly trusted: Range[];

  constructor(trustedProxies: readonly string[]) {
    this.trusted = trustedProxies.map((text) => {
      if (text.includes("/")) return ipaddr.parseCIDR(text);
      const address = ipaddr.parse(text);
      return [address, address.toByteArray().length * 8];
    });
  }

  /** The scheme that the first client used. */
  schemeOf(request: EdgeRequest): EdgeRequest["scheme"] {
    const claimed = this.isTrusted(request) ? getHeader(request.headers, "x-forwarded-proto") : undefined;
    const first = claimed?.split(",")[0]?.trim().toLowerCase();
    return first === "http" || first === "https" ? first : request.scheme;
  }

  /** The request's end-to-end headers as flares and origins see them, without `Host`. */
  headersOf(request: EdgeRequest): HeaderList {
    if (request.forwarded) return request.headers;
    const trusted = this.isTrusted(request);
    const headers = passedHeaders(request.headers, trusted ? isRewritten : isRewrittenOrClaim);
    const { address } = request.client;
    headers.push("x-request-id", request.id);
    headers.push("x-forwarded-for", trusted ? [...hopsOf(request.headers), address].join(", ") : address);
    if (!trusted || !getHeader(headers, "x-forwarded-proto")) headers.push("x-forwarded-proto", request.scheme);
    if (!trusted || !getHeader(headers, "x-forwarded-host")) headers.push("x-forwarded-host", request.authority);
    return headers;
  }

  /** The address of the last hop that is not a trusted proxy. */
  clientOf(request: EdgeRequest): string {
    if (!this.isTrusted(request)) return request.client.address;
    const hops = hopsOf(request.headers);
    return hops.findLast((hop) => !this.trusts(hop)) ?? hops[0] ?? request.client.address;
  }

  isTrusted({ client }: EdgeRequest): boolean {
    return this.trusted.length > 0 && this.trusts(client.address);
  }

  trusts(text: string): boolean {
    if (!ipaddr.isValid(text)) return false;
    const address = ipaddr.parse(text);
    return this.trusted.some((range) => range[0].kind() === address.kind() && address.match(range));
  }
}
