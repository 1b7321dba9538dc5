import ipaddr from "ipaddr.js";
import * as v from "valibot";
import { asciiDomain, parseListenAddress } from "../base/http/authority.ts";
import { isToken } from "../base/http/headers.ts";
import { parseOriginUrl } from "../base/http/origin-url.ts";
import { isMapping } from "../base/json.ts";
import { LOG_LEVELS } from "../base/telemetry/log.ts";
import { whole } from "./fields.ts";
import { filter, flare } from "./guest-schema.ts";
import { count, DAY_MS, flag, KIB, list, MIB, name, routeName, table, text, textWhere } from "./schema-fields.ts";

export const MAX_VALUE_BYTES = 4 * MIB;
export const MAX_THREADS = 256;

function address(description: string) {
  const requirement = "must be host:port, such as 127.0.0.1:8080, 0.0.0.0:80 or '[::]:80'";
  const valid = (input: string): boolean => parseListenAddress(input) !== undefined;
  return v.pipe(v.string(requirement), v.description(description), v.check(valid, requirement));
}

function isServerUrl(input: string): boolean {
  const url = URL.parse(input);
  return url !== null && /^https?:$/.test(url.protocol) && url.href === `${url.origin}/`;
}

function originUrl(description: string) {
  const requirement =
    "must be http://, https:// or h2c:// with a host and no query, such as http://127.0.0.1:3000, or unix:/path/to.sock";
  return textWhere((input) => parseOriginUrl(input) !== undefined, requirement, description);
}

const originSettings = v.strictObject({
  servers: v.pipe(v.array(originUrl("The URL of the server.")), v.length(1, "must list exactly one server")),
  http2: flag(false, "Speaks HTTP/2: over TLS if the server agrees to it, and otherwise with prior knowledge."),
});

function origin(description: string) {
  const url = originUrl(description);
  // Unlike a union, this reports a mistake in the terms of the form that was written.
  const either = v.union([url, originSettings]);
  return v.optional(v.lazy((input) => (input === undefined ? either : isMapping(input) ? originSettings : url)));
}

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
        v.check(
          (input) => /^(\*|(\*\.)?[\w-]+(\.[\w-]+)*\.?|\[[0-9a-fA-F:.]+\])$/.test(asciiDomain(input)),
          'must be an ASCII or Unicode host name with no scheme or port, "*.example.com" or "*"',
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
      threads: v.optional(
        v.pipe(
          v.union(
            [v.literal("auto"), whole(1, MAX_THREADS)],
            `must be auto, or a whole number from 1 to ${MAX_THREADS}`,
          ),
          v.description("Threads that serve requests. auto is half of the cores that the node may use."),
        ),
        "auto",
      ),
      proxy_protocol: flag(false, "Connections from trusted_proxies begin with a PROXY header, version 1 or 2."),
      max_header_bytes: count(32 * KIB, [KIB, MIB], "The largest head of a request, in every protocol."),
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
      (input) => isServerUrl(input) || /^rediss?:\/\/[^/?#]+(\/\d*)?$/.test(URL.parse(input)?.href ?? ""),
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
export type RouteEntry = v.InferOutput<typeof route>;
export type StoreConfig = SiteEntry["spark"];
