import type { LookupFunction } from "node:net";
import { type OriginUrl, parseOriginUrl } from "../../base/http/origin-url.ts";
import type { SiteConfig } from "../../config/load.ts";

/** A server that requests are proxied to, with what its site says of them. */
export interface Origin extends OriginUrl {
  /** For the log. */
  name: string;
  /** Origins with the same key share their connections. */
  poolKey: string;
  /** Over TLS, HTTP/2 is offered. Without TLS, it is spoken with prior knowledge. */
  http2: boolean;
  /** Holds an origin that a filter has chosen to the addresses that the filter may reach. */
  lookup: LookupFunction | undefined;
  preserveHost: boolean;
  timeouts: SiteConfig["origin_timeouts"];
}

/** `url` has been checked. */
export function originOf(url: string, http2: boolean, preserveHost: boolean, timeouts: Origin["timeouts"]): Origin {
  const parsed = parseOriginUrl(url) as OriginUrl;
  const name = parsed.server + parsed.basePath;
  const origin = { ...parsed, name, poolKey: "", http2, lookup: undefined, preserveHost, timeouts };
  return speaking(origin, http2 || parsed.scheme === "h2c");
}

/** The same origin, spoken to with or without HTTP/2. */
export function speaking(origin: Origin, http2: boolean): Origin {
  return { ...origin, http2, poolKey: `${http2 ? 2 : 1} ${origin.server}` };
}
