import ipaddr from "ipaddr.js";
import * as v from "valibot";
import { isToken } from "../http/headers.ts";
import { parseListenAddress } from "../http/host.ts";
import { parseUrlPattern } from "../http/url-pattern.ts";
import { LOG_LEVELS } from "../telemetry/log.ts";

const KIB = 1024;
const MIB = 1024 * KIB;
const DAY_MS = 86_400_000;
/** The most that a 32-bit memory can address. */
export const MAX_MEMORY_MB = 4095;
export const MAX_VALUE_BYTES = 4 * MIB;

function text(description: string) {
  return v.pipe(v.string(), v.nonEmpty("must not be empty"), v.description(description));
}

function textWhere(accepts: (input: string) => boolean, requirement: string, description: string) {
  return v.pipe(v.string(), v.description(description), v.check(accepts, requirement));
}

function flag(fallback: boolean, description: string) {
  return v.optional(v.pipe(v.boolean(), v.description(description)), fallback);
}

function count(fallback: number, [min, max]: [number, number], description: string) {
  const range = `must be a whole number from ${min} to ${max}`;
  return v.optional(
    v.pipe(v.number(), v.integer(range), v.minValue(min, range), v.maxValue(max, range), v.description(description)),
    fallback,
  );
}

function list<Item extends v.GenericSchema>(item: Item) {
  return v.optional(v.array(item), []);
}

function name(description: string) {
  const requirement = "must be 1 to 253 ASCII letters, digits or . _ - : * [ ]";
  return v.pipe(v.string(), v.regex(/^[\w.:*[\]-]{1,253}$/, requirement), v.description(description));
}

/** Kubernetes names an ingress `namespace/name`, and plugins' rules match on that. */
function routeName(description: string) {
  const requirement = "must be 1 to 253 ASCII letters, digits or . _ - : * [ ] /";
  return v.pipe(v.string(), v.regex(/^[\w.:*[\]/-]{1,253}$/, requirement), v.description(description));
}

function address(description: string) {
  const requirement = "must be host:port, such as 127.0.0.1:8080, 0.0.0.0:80 or '[::]:80'";
  const valid = (input: string): boolean => parseListenAddress(input) !== undefined;
  return v.pipe(v.string(requirement), v.description(description), v.check(valid, requirement));
}

function isOriginUrl(input: string): boolean {
  const url = URL.parse(input);
  return url !== null && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`;
}

function origin(description: string) {
  const requirement = "must be http:// or https:// and a host with no path, such as http://127.0.0.1:3000";
  return v.optional(textWhere(isOriginUrl, requirement, description));
}

export const storeName = v.pipe(
  v.string(),
  v.regex(/^[\w.-]{1,64}$/, "must be 1 to 64 ASCII letters, digits or . _ -"),
  v.description("A named store of the site that the flare may read."),
);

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

const flare = v.strictObject({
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
  allowed_kv_stores: list(storeName),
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

function choice<const Options extends readonly string[]>(options: Options, description: string) {
  return v.optional(v.pipe(v.picklist(options), v.description(description)));
}

function anyValue(description: string) {
  return v.optional(
    v.pipe(v.unknown(), v.description(`${description} Text is passed as it is, anything else as JSON.`)),
  );
}

function table<Value extends v.GenericSchema>(value: Value, description: string) {
  return v.optional(v.pipe(v.record(v.string(), value), v.description(description)), {});
}

const { websocket: _websocket, threads: _threads, ...grants } = flare.entries;

const filter = v.pipe(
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

const route = v.strictObject({
  path: v.pipe(
    v.string(),
    v.regex(/^\/[^*?#]*\*?$/, "must start with /, have no query, and have * only at its end, such as /api/*"),
    v.description("An exact path, or a prefix when it ends in *."),
  ),
  name: v.optional(routeName("Shown in the log, and matched by filters.")),
  methods: v.optional(
    v.pipe(
      v.array(textWhere(isToken, "must be an HTTP method, such as GET", "A method that the route takes.")),
      v.nonEmpty("must name a method; leave it out to take all"),
    ),
  ),
  flare: v.optional(name("The flare of this site that handles the route.")),
  origin: origin("Replaces the site's origin for this route."),
});

const secretSources = {
  env: v.optional(text("Name of an environment variable of the node.")),
  file: v.optional(text("Path of a file. One final line break is dropped.")),
  value: v.optional(text("The secret itself.")),
};

const ONE_SOURCE = "must have exactly one of env, file and value";
const countSources = (entry: object): number => Object.keys(secretSources).filter((key) => key in entry).length;

const secret = v.pipe(
  v.strictObject(secretSources),
  v.check((source) => countSources(source) === 1, ONE_SOURCE),
);

export const MAX_SECONDS = 2 ** 32 - 1;
const SECONDS = "must be a time in whole seconds since 1970";

const secretVersion = v.pipe(
  v.strictObject({
    ...secretSources,
    effective_at: v.pipe(
      v.number(SECONDS),
      v.integer(SECONDS),
      v.minValue(0, SECONDS),
      v.maxValue(MAX_SECONDS, SECONDS),
      v.description("From when this version is in effect, in seconds since 1970."),
    ),
  }),
  v.check((source) => countSources(source) === 1, ONE_SOURCE),
);

const siteSecret = v.pipe(
  v.strictObject({ ...secretSources, versions: v.optional(v.array(secretVersion)) }),
  v.check(
    (source) => countSources(source) === 1 || (countSources(source) === 0 && Boolean(source.versions?.length)),
    ONE_SOURCE,
  ),
);

function store(maxValueBytes: number) {
  return v.optional(
    v.strictObject({
      max_value_bytes: count(maxValueBytes, [1, MAX_VALUE_BYTES], "The largest value."),
      quota_bytes: count(1024 * MIB, [1, Number.MAX_SAFE_INTEGER], "All keys and values, plus 64 bytes for each key."),
    }),
    {},
  );
}

export const siteSchema = v.strictObject({
  name: v.optional(name("The namespace of the site's spark, plasma and secrets. Default: its first domain.")),
  domains: v.pipe(
    v.array(
      v.pipe(
        v.string(),
        v.maxLength(253, "must be at most 253 characters"),
        v.regex(
          /^(\*|(\*\.)?[\w-]+(\.[\w-]+)*\.?|\[[0-9a-fA-F:.]+\])$/,
          'must be an ASCII (punycode) host name with no scheme or port, "*.example.com" or "*"',
        ),
      ),
    ),
    v.nonEmpty('must list a domain; "*" takes any host'),
    v.description('Host names, wildcards such as "*.shop.example", or "*" for any host.'),
  ),
  origin: origin("Where requests go that no flare answers."),
  tls: v.optional(
    v.strictObject({
      cert: text("Path of the certificate in PEM form, followed by its chain."),
      key: text("Path of its private key in PEM form."),
      redirect_http: flag(false, "Answers plain HTTP with a redirect to HTTPS."),
    }),
  ),
  preserve_host: flag(true, "Sends the client's Host header to the origin, in place of the origin's own name."),
  merge_slashes: flag(true, "Merges repeated slashes in paths."),
  origin_timeouts: v.optional(
    v.strictObject({
      connect_ms: count(5000, [1, DAY_MS], "To open a connection."),
      response_ms: count(60_000, [1, DAY_MS], "From the end of the request to the response's headers."),
      idle_ms: count(300_000, [1, DAY_MS], "With no byte moving while a body or a WebSocket is proxied."),
    }),
    {},
  ),
  spark: store(128 * KIB),
  plasma: store(64 * KIB),
  secrets: v.optional(v.record(name("The name of a secret."), siteSecret), {}),
  flares: v.optional(v.record(name("The name of a flare."), flare), {}),
  routes: list(route),
  filters: list(filter),
});

export const configSchema = v.strictObject({
  node: v.optional(
    v.strictObject({
      name: v.optional(name("The name of this node. Default: the host name.")),
      data_dir: v.optional(text("Where spark and plasma are stored."), "./data"),
      secret_key: v.optional(secret),
      drain_ms: count(10_000, [0, DAY_MS], "How long a stopping node waits for requests under way."),
      worker_idle_ms: count(300_000, [1, DAY_MS], "A flare's Worker is retired after this long without work."),
    }),
    {},
  ),
  listen: v.optional(
    v.strictObject({
      http: v.optional(address("The address that serves the sites."), "127.0.0.1:8080"),
      https: v.optional(address("The address that serves, over TLS, the sites that have tls.")),
      threads: count(1, [1, 256], "With more than 1, that many threads speak TLS and HTTP to clients."),
      trusted_proxies: list(
        textWhere(
          (input) => ipaddr.isValidCIDR(input) || (/[.:]/.test(input) && ipaddr.isValid(input)),
          "must be an IP address or a CIDR range, such as 10.0.0.0/8",
          "A range whose X-Forwarded-* headers are believed.",
        ),
      ),
    }),
    {},
  ),
  admin: v.optional(
    v.strictObject({ listen: v.optional(address("The address of the admin listener."), "127.0.0.1:9080") }),
    {},
  ),
  cluster: v.optional(
    v.strictObject({
      listen: v.optional(address("The address that other nodes connect to."), "0.0.0.0:7946"),
      advertise: v.optional(
        textWhere(
          (input) => /^(?!0\.0\.0\.0:|\[::\]:|:).*:(?!0$)\d+$/.test(input) && parseListenAddress(input) !== undefined,
          "must be a host and port that other nodes can dial, such as edge-1.example.net:7946",
          "The address that other nodes are told to dial. Default: listen, when that is a concrete address.",
        ),
      ),
    }),
  ),
  log: v.optional(
    v.strictObject({
      level: v.optional(v.pipe(v.picklist(LOG_LEVELS), v.description("The lowest level that is logged.")), "info"),
      access: flag(false, "Logs a line for each request."),
    }),
    {},
  ),
  upstreams: table(
    textWhere(
      (input) => isOriginUrl(input) || /^rediss?:\/\/[^/?#]+(\/\d*)?$/.test(URL.parse(input)?.href ?? ""),
      "must be http://, https:// or redis:// and a host with no path, such as http://127.0.0.1:9000",
      "The URL of the server.",
    ),
    "Servers that filters may call, by the name that they use.",
  ),
  registries: table(
    v.strictObject({
      username: v.optional(text("Sent with the password.")),
      password: v.optional(secret),
      plain_http: flag(false, "The registry has no TLS."),
    }),
    "How to reach the sources of modules, by host and port.",
  ),
  sites: list(siteSchema),
});

/** `node.yaml` as written, with defaults filled in. */
export type ConfigFile = v.InferOutput<typeof configSchema>;
export type SiteEntry = v.InferOutput<typeof siteSchema>;
export type SecretSource = v.InferOutput<typeof secret>;
export type FlareConfig = v.InferOutput<typeof flare>;
export type FilterEntry = v.InferOutput<typeof filter>;
export type PolicyName = (typeof POLICY_NAMES)[number];
export type Phase = (typeof PHASES)[number];
export type RouteConfig = v.InferOutput<typeof route>;
export type Limits = v.InferOutput<typeof limits>;
export type StoreConfig = SiteEntry["spark"];
