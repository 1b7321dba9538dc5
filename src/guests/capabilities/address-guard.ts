import { lookup } from "node:dns";
import type { LookupFunction } from "node:net";
import ipaddr from "ipaddr.js";
import { unbracketed } from "../../base/http/authority.ts";
import { matchesUrl, parseUrlPattern } from "../../base/http/url-pattern.ts";
import type { Grants } from "./guest.ts";

const GLOBAL_UNICAST = ipaddr.IPv6.parseCIDR("2000::/3");
const NAT64 = ipaddr.IPv6.parseCIDR("64:ff9b::/96");

/** The guest may not reach what it has asked for. */
export class DeniedError extends Error {}

/** Whether `address` is on the public internet. IPv4 inside IPv6 is judged as the IPv4 address that it reaches. */
export function isPublicAddress(address: string): boolean {
  if (!ipaddr.isValid(address)) return false;
  const parsed = ipaddr.process(address);
  if (!(parsed instanceof ipaddr.IPv6)) return parsed.range() === "unicast";
  if (parsed.match(NAT64)) return isPublicAddress(parsed.toByteArray().slice(12).join("."));
  return parsed.range() === "unicast" && parsed.match(GLOBAL_UNICAST);
}

/** `public`: the connection must go to a public address. `any`: the operator has named this very host. */
export type Reach = "public" | "any";

function grantFor(url: URL): string {
  return `grant it with allowed_fetch_urls: ["${url.origin}/*"]`;
}

/** How far a request for `url` may reach under `allowed_fetch_urls`. Throws when it may not be made. */
export function reachOf(
  url: URL,
  { allowed_fetch_urls: allowed, ownPorts }: Pick<Grants, "allowed_fetch_urls" | "ownPorts">,
): Reach {
  if (url.protocol !== "http:" && url.protocol !== "https:")
    throw new DeniedError("only http and https can be fetched");
  const matching = allowed?.map(parseUrlPattern).filter((pattern) => pattern && matchesUrl(pattern, url));
  if (matching?.length === 0) throw new DeniedError(`no pattern allows the URL; ${grantFor(url)}`);
  // On any host, since the node has many names, and other members have the same ports.
  if (
    url.port !== "" &&
    ownPorts.includes(Number(url.port)) &&
    !matching?.some((pattern) => pattern?.port === url.port)
  ) {
    throw new DeniedError(`${url.port} is the node's own admin or cluster port; if that is meant, ${grantFor(url)}`);
  }
  if (matching?.some((pattern) => !pattern?.host.includes("*"))) return "any";
  // A literal address is never looked up, so it is judged here.
  const host = unbracketed(url.hostname);
  if (ipaddr.isValid(host) && !isPublicAddress(host)) throw new DeniedError(`${host} is not public; ${grantFor(url)}`);
  return "public";
}

/** Resolves a name for a socket, so that the addresses judged are the very ones connected to. */
export function publicLookup(url: URL): LookupFunction {
  return (host, options, callback) =>
    lookup(host, { ...options, all: true }, (error, found) => {
      if (error) return callback(error, []);
      const addresses = found.filter(({ address }) => isPublicAddress(address));
      const [first] = addresses;
      if (!first) return callback(new DeniedError(`${host} has no public address; ${grantFor(url)}`), []);
      return options.all ? callback(null, addresses) : callback(null, first.address, first.family);
    });
}
