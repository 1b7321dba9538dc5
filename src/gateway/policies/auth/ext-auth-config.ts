import * as v from "valibot";
import { isHostOwned, isToken } from "../../../base/http/headers.ts";
import { headerName, text, whole } from "../../../config/fields.ts";
import { upstreamNamed } from "../../../config/upstreams.ts";
import { either, flag, headerValue, listOf, milliseconds, orDefault, parsedBy, status } from "../fields.ts";
import type { TextMatcher } from "../linear-regex.ts";
import type { Setting } from "../policy.ts";
import { MATCH_KINDS, matchRule, textMatcher } from "./match-list.ts";

const headerMatcher = v.pipe(
  v.strictObject(Object.fromEntries(MATCH_KINDS.map((kind) => [kind, v.optional(text)]))),
  parsedBy((written: Record<string, string | undefined>): TextMatcher => {
    const [kind, ...others] = MATCH_KINDS.filter((name) => written[name] !== undefined);
    if (kind === undefined || others.length > 0) throw new Error(`must have exactly one of ${MATCH_KINDS.join(", ")}`);
    return textMatcher(kind, written[kind] as string, true);
  }),
);

const port = either(
  (input) => typeof input === "string",
  v.pipe(v.string(), v.transform(Number), whole(1, 65_535)),
  whole(1, 65_535),
);
const hostName = v.pipe(v.string(), v.regex(/^[\w.:[\]|-]+$/, "must be a host name, or a name in upstreams"));
const target = v.pipe(v.string(), v.regex(/^\/[\x21-\x7e]*$/, "must start with /, and be ASCII with no spaces"));

const endpoint = v.strictObject({
  service_name: hostName,
  service_port: v.nullish(port),
  service_host: v.nullish(hostName),
  path_prefix: v.nullish(target),
  path: v.nullish(target),
  request_method: orDefault(v.pipe(v.string(), v.check(isToken, "must be an HTTP method"), v.toUpperCase()), "GET"),
  service_source: v.nullish(v.picklist(["k8s", "ip", "dns", "nacos"])),
  namespace: v.nullish(hostName),
  service_domain: v.nullish(hostName),
  domain: v.nullish(hostName),
});

const addedHeaders = v.record(
  v.pipe(
    headerName,
    v.toLowerCase(),
    v.check((name) => !isHostOwned(name), "only the node may set this header"),
  ),
  v.pipe(v.union([v.string(), v.number(), v.boolean()], "must be text"), v.transform(String), headerValue),
);

const schema = v.strictObject({
  http_service: v.strictObject({
    endpoint_mode: v.nullish(v.picklist(["envoy", "forward_auth"])),
    timeout: v.nullish(milliseconds),
    endpoint,
    authorization_request: v.nullish(
      v.strictObject({
        allowed_headers: listOf(headerMatcher),
        headers_to_add: v.nullish(addedHeaders, {}),
        with_request_body: flag(false),
        max_request_body_bytes: orDefault(whole(1, 1024 ** 3), 10 * 1024 * 1024),
      }),
      {},
    ),
    authorization_response: v.nullish(
      v.strictObject({
        allowed_upstream_headers: listOf(headerMatcher),
        allowed_client_headers: listOf(headerMatcher),
      }),
      {},
    ),
  }),
  failure_mode_allow: flag(false),
  failure_mode_allow_header_add: flag(false),
  status_on_error: orDefault(status, 403),
  match_type: v.nullish(v.picklist(["whitelist", "blacklist"])),
  match_list: v.nullish(v.array(matchRule)),
});

type Written = v.InferOutput<typeof schema>;
type Endpoint = v.InferOutput<typeof endpoint>;

export interface ExtAuthConfig extends Written {
  /** `early` is `forward_auth` without its headers. */
  mode: "envoy" | "forward_auth" | "early";
  server: URL;
  host: string;
  timeoutMs: number;
}

/** The name that Higress's service discovery gives the service, and its address where `upstreams` lacks that. */
function discovered({
  service_name: name,
  service_source,
  namespace,
  service_domain,
  domain,
}: Endpoint): [string, string] {
  if (service_source === "ip") return [`${name}.static`, name];
  if (service_source === "dns") return [`${name}.dns`, service_domain ?? domain ?? name];
  const suffix =
    service_source === "k8s"
      ? `.${namespace ?? "default"}.svc.cluster.local`
      : `.DEFAULT-GROUP.${namespace ?? "public"}.nacos`;
  return service_source ? [name + suffix, name + suffix] : [name, name];
}

export function readExtAuth(input: unknown, { problems, config: { upstreams } }: Setting): ExtAuthConfig {
  const config = problems.validate(schema, input);
  const { endpoint: written, endpoint_mode, timeout, authorization_request } = config.http_service;
  const mode = endpoint_mode ?? (written.path && !written.path_prefix ? "early" : "envoy");
  const complain = (field: keyof Endpoint, message: string): void =>
    problems.error(["http_service", "endpoint", field], message);
  const pathField = mode === "envoy" ? "path_prefix" : "path";
  if (!written[pathField]) complain(pathField, `is required in ${mode} mode`);
  if (mode === "early" && !written.service_port) complain("service_port", "is required");
  const domain =
    mode === "early" && written.service_source === "dns" ? (written.service_domain ?? written.domain ?? "") : undefined;
  if (domain === "") complain("service_domain", "is required for dns");
  if (
    mode !== "envoy" &&
    authorization_request.with_request_body &&
    ["GET", "HEAD", "OPTIONS"].includes(written.request_method)
  ) {
    complain("request_method", "must be one that has a body, such as POST, since with_request_body is set");
  }
  if (config.match_list && !config.match_type) problems.error(["match_type"], "is required with match_list");
  if (config.match_type === "blacklist" && config.match_list?.length === 0) {
    problems.warn(["match_list"], "is an empty blacklist, so nothing is checked");
  }

  const name = written.service_name;
  const [cluster, address] = mode === "early" ? discovered(written) : [name, name];
  const servicePort = written.service_port ?? 80;
  const server =
    upstreamNamed(upstreams, `${cluster}:${servicePort}`, cluster, name) ??
    URL.parse(`${servicePort === 443 ? "https" : "http"}://${address}:${servicePort}`);
  if (!server?.protocol.startsWith("http"))
    complain("service_name", "must be a host name with no port, or an HTTP server in upstreams");
  problems.throwIfAny();
  const timeoutMs = timeout ?? (mode === "early" ? 200 : 1000);
  return { ...config, mode, server: server as URL, host: written.service_host ?? domain ?? name, timeoutMs };
}
