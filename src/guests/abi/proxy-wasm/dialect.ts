import type { FilterSettings } from "../../../config/filters.ts";
import { FASTEDGE_IMPORTS } from "./constants.ts";

export type Dialect = NonNullable<FilterSettings["dialect"]>;

const WAYS_TO_RESUME = ["proxy_continue_stream", "proxy_continue_request", "proxy_continue_response"];

/** `symbols` are the names that a module imports and exports. */
export function neverResumes(symbols: ReadonlySet<string>): boolean {
  return symbols.has("proxy_http_call") && !WAYS_TO_RESUME.some((name) => symbols.has(name));
}

export function detectDialect(symbols: ReadonlySet<string>): Dialect {
  if (symbols.has("proxy_abi_version_0_2_100")) return "higress";
  // Envoy guests that call out from a tick never resume either, but they log through the host, and FastEdge's do not.
  const actsLikeFastEdge = neverResumes(symbols) && !symbols.has("proxy_log");
  return actsLikeFastEdge || [...Object.keys(FASTEDGE_IMPORTS), "proxy_kv_store_open"].some((name) => symbols.has(name))
    ? "fastedge"
    : "envoy";
}
