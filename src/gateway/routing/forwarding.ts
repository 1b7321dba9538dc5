import ipaddr from "ipaddr.js";
import { endToEndHeaders, getHeader, type HeaderList, omitHeaders } from "../../base/http/headers.ts";
import type { EdgeRequest } from "../../base/http/message.ts";

type Range = [ipaddr.IPv4 | ipaddr.IPv6, number];

function claimsForwarding(name: string): boolean {
  // Some origins read an underscore as a hyphen. The length spares most headers the pattern.
  return name.length >= "forwarded".length && /^(forwarded$|x[-_]real[-_]ip$|x[-_]forwarded[-_])/.test(name);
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
    const received = endToEndHeaders(request.headers);
    const chain = trusted ? getHeader(received, "x-forwarded-for") : undefined;
    const headers = omitHeaders(
      received,
      (name) =>
        name === "host" || name === "x-request-id" || (trusted ? name === "x-forwarded-for" : claimsForwarding(name)),
    );
    const { address } = request.client;
    headers.push("x-request-id", request.id);
    headers.push("x-forwarded-for", chain ? `${chain}, ${address}` : address);
    if (!trusted || !getHeader(headers, "x-forwarded-proto")) headers.push("x-forwarded-proto", request.scheme);
    if (!trusted || !getHeader(headers, "x-forwarded-host")) headers.push("x-forwarded-host", request.authority);
    return headers;
  }

  /** The address of the last hop that is not a trusted proxy. */
  clientOf(request: EdgeRequest): string {
    if (!this.isTrusted(request)) return request.client.address;
    const chain = getHeader(request.headers, "x-forwarded-for")?.split(",") ?? [];
    const hops = chain.map((hop) => hop.trim());
    return hops.findLast((hop) => !this.trusts(hop)) ?? hops[0] ?? request.client.address;
  }

  isTrusted({ client }: EdgeRequest): boolean {
    return this.trusted.length > 0 && this.trusts(client.address);
  }

  private trusts(text: string): boolean {
    if (!ipaddr.isValid(text)) return false;
    const address = ipaddr.parse(text);
    return this.trusted.some((range) => range[0].kind() === address.kind() && address.match(range));
  }
}
