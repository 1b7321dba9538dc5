/** The keys of a flare and of a filter in `node.yaml`. */
import * as v from "valibot";
import { isToken } from "../base/http/headers.ts";
import { parseUrlPattern } from "../base/http/url-pattern.ts";
import { storeName } from "./fields.ts";
import {
  anyValue,
  choice,
  count,
  DAY_MS,
  flag,
  list,
  MIB,
  name,
  routeName,
  table,
  text,
  textWhere,
} from "./schema-fields.ts";

/** The most that a 32-bit memory can address. */
export const MAX_MEMORY_MB = 4095;

const limits = v.strictObject({
  cpu_ms: count(100, [1, 600_000], "CPU time of one invocation, host calls included."),
  timeout_ms: count(30_000, [1, DAY_MS], "Wall time of one invocation, its wait in the queue included."),
  memory_mb: count(128, [1, MAX_MEMORY_MB], "Linear memory of one instance, in MiB."),
  body_bytes: count(10 * MIB, [1, 1024 * MIB], "A buffered request body, a response body or a WebSocket message."),
  queue: count(1024, [1, 1_000_000], "Requests waiting or running. Further ones get 503."),
  concurrency: count(256, [1, 10_000], "Invocations started and unfinished, each with an instance of its own."),
  connections: count(16_384, [1, 1_000_000], "Open WebSocket connections. Further ones get 503."),
  store_reads: count(1000, [0, 1_000_000], "Reads of each store in one invocation."),
  store_writes: count(100, [0, 10_000], "Writes to each store in one invocation."),
  ids: count(1000, [0, 1_000_000], "IDs generated in one invocation."),
  fetch_timeout_ms: count(10_000, [1, DAY_MS], "One outbound request, with its redirects and its body."),
  fetch_bytes: count(MIB, [1, 64 * MIB], "The body of an outbound request, or of its response once decompressed."),
});

export const flare = v.strictObject({
  module: text("Path of the WebAssembly module, or a file://, http(s):// or oci:// URL."),
  sha256: v.optional(
    v.pipe(
      v.string(),
      v.regex(/^[0-9a-fA-F]{64}$/, "must be 64 hexadecimal digits"),
      v.description("The module is refused unless it has this SHA-256."),
    ),
  ),
  writes_spark_kv: flag(false, "May set, delete and pull spark keys."),
  writes_plasma_kv: flag(false, "May set, delete and count plasma keys."),
  requires_body: flag(false, "Gets the request body, buffered up to limits.body_bytes."),
  requires_raw_auth: flag(false, "Sees the Authorization, Cookie and X-Flaron-* headers."),
  websocket: flag(false, "Changes nothing: a module that exports ws_message takes WebSocket connections."),
  allowed_secrets: list(name("A secret of the site that the flare may use.")),
  allowed_kv_stores: list(v.pipe(storeName, v.description("A named store of the site that the flare may read."))),
  allowed_fetch_urls: v.optional(
    v.array(
      textWhere(
        (input) => parseUrlPattern(input) !== undefined,
        "must be a URL pattern, such as https://api.example/*",
        "A pattern of URLs that the flare may fetch. Without the list, any public address is allowed.",
      ),
    ),
  ),
  threads: count(1, [1, 256], "Workers that the flare may use. Only with 1 is a spark read and write atomic."),
  max_fetch_requests: count(10, [0, 1000], "Outbound requests in one invocation."),
  env: v.optional(
    v.pipe(
      v.record(v.pipe(v.string(), v.regex(/^[^=\0]+$/, "must not be empty or contain =")), v.string()),
      v.description("Environment variables, read through WASI."),
    ),
    {},
  ),
  limits: v.optional(limits, {}),
});

export const PHASES = [
  ...(["pre_authn", "authn", "post_authn", "pre_authz", "authz", "post_authz"] as const),
  ...(["pre_stats", "stats", "post_stats", "default"] as const),
] as const;

const POLICY_NAMES = [
  ...(["key-auth", "basic-auth", "hmac-auth", "jwt-auth", "ext-auth", "replay-protection", "rate-limit"] as const),
  ...(["3scale-auth", "ai-data-masking", "log-request-response"] as const),
] as const;

const { websocket: _websocket, threads: _threads, ...grants } = flare.entries;

export const filter = v.pipe(
  v.strictObject({
    ...grants,
    use: choice(POLICY_NAMES, "A built-in policy. Beside resource, it stands in for the plugin of that name."),
    module: v.optional(flare.entries.module),
    resource: v.optional(text("Path of a file of WasmPlugin, ServiceMeshExtension or Dapr resources.")),
    name: v.optional(name("Shown in the log and in metrics. Default: that of its resource or its module.")),
    config: anyValue("The filter's own configuration."),
    phase: choice(PHASES, "Earlier phases run first."),
    priority: v.optional(v.pipe(v.number(), v.integer("must be a whole number"), v.description("Higher runs first."))),
    routes: v.optional(
      v.pipe(
        v.array(routeName("The name of a route that the filter applies to.")),
        v.nonEmpty("must name a route; leave it out to take all"),
      ),
    ),
    on_failure: choice(
      ["closed", "open"],
      "When the guest fails, closed refuses the request and open skips the filter.",
    ),
    root_id: v.optional(v.pipe(v.string(), v.description("Chooses among the plugins in a Proxy-Wasm module."))),
    vm_id: v.optional(v.pipe(v.string(), v.description("A site's filters with the same one share their data."))),
    vm_config: anyValue("What proxy_on_vm_start reads."),
    dialect: choice(["envoy", "higress", "fastedge"], "Of Proxy-Wasm. Default: what the module suggests."),
    properties: table(v.string(), "Proxy-Wasm properties with fixed values, such as request.country."),
    property_headers: table(
      textWhere(isToken, "must be the name of a header", "The header that holds the property."),
      "Proxy-Wasm properties that a trusted proxy gives in headers.",
    ),
  }),
  v.check(({ use, module, resource }) => (use ?? module ?? resource) !== undefined, "needs use, module or resource"),
  v.check(({ use, module }) => use === undefined || module === undefined, "cannot have both use and module; keep one"),
);

export type FlareConfig = v.InferOutput<typeof flare>;
export type FilterEntry = v.InferOutput<typeof filter>;
export type PolicyName = (typeof POLICY_NAMES)[number];
export type Phase = (typeof PHASES)[number];
export type Limits = v.InferOutput<typeof limits>;
