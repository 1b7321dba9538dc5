import * as v from "valibot";
import { hostOf } from "../../../base/http/authority.ts";
import { getHeader, isFieldValue, setHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../../base/http/message.ts";
import { text, whole } from "../../../config/fields.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { asFieldValue, credential, flag, listOf, orDefault, parsedBy, someOf } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { type Credentials, credentialFinder, credentialNames, credentialsSchema } from "./credentials.ts";
import { globMatcher, ruleMatcher } from "./patterns.ts";
import { type MappingRule, type PortaFeed, portaFeed } from "./porta.ts";
import { get, upstreamSchema } from "./upstream.ts";

const PASSED_ON = [
  "user-key",
  "app-id",
  "cluster-name",
  "upstream-url",
  "timeout",
  "service-id",
  "service-token",
  "usages",
] as const;
const OPTIONS = ["3scale-options", "no_body=1&rejection_reason_header=1"];
const FAILED = "Authentication failed\n";

const mappingRule = v.strictObject({
  method: v.pipe(text, v.toUpperCase()),
  pattern: v.pipe(text, parsedBy(ruleMatcher)),
  usages: v.array(v.strictObject({ name: text, delta: whole(0) })),
  last: flag(false),
});

const schema = v.strictObject({
  api: v.picklist(["v1", "v1.0", "v1.0.0"]),
  backend: v.strictObject({ name: v.nullish(v.string()), upstream: upstreamSchema, extensions: listOf(v.string()) }),
  system: v.nullish(
    v.strictObject({
      name: v.nullish(v.string()),
      upstream: upstreamSchema,
      token: credential,
      ttl: orDefault(whole(1, 86_400 * 7), 600),
    }),
  ),
  services: someOf(
    v.strictObject({
      id: text,
      token: v.nullish(credential),
      environment: v.nullish(v.picklist(["production", "staging", "sandbox"]), "production"),
      authorities: v.nullish(v.array(v.pipe(text, v.toLowerCase(), v.transform(globMatcher))), ["*"]),
      credentials: credentialsSchema,
      mapping_rules: listOf(mappingRule),
    }),
  ),
  passthrough_metadata: flag(false),
});

/** The host with any port but the scheme's own. */
function authorityOf({ authority }: EdgeRequest, scheme: string): string {
  const port = Number(/:(\d+)$/.exec(authority)?.[1] ?? 0);
  return `${hostOf(authority)}${port === 0 || port === (scheme === "https" ? 443 : 80) ? "" : `:${port}`}`;
}

function usageOf(rules: readonly MappingRule[], { method, path, query }: EdgeRequest): Map<string, number> {
  const usage = new Map<string, number>();
  for (const rule of rules) {
    if ((rule.method !== "ANY" && rule.method !== method) || !rule.pattern(path, query.slice(1))) continue;
    for (const { name, delta } of rule.usages) usage.set(name, (usage.get(name) ?? 0) + delta);
    if (rule.last) break;
  }
  return usage;
}

interface Report {
  id: string;
  token: string;
  credentials: Credentials;
  usage: Map<string, number>;
}

export function configure(input: unknown, { problems }: Setting): Policy {
  const config = problems.validate(schema, input);
  const { system, backend } = config;
  const services = config.services.map((service, index) => {
    if (!service.token && !system)
      problems.error(["services", index, "token"], "is required, since there is no system to fetch it from");
    return {
      ...service,
      find: credentialFinder(service.credentials, problems.under(["services", index, "credentials"])),
    };
  });

  /** Returns false if a value cannot be sent in a header. */
  function passOn(request: EdgeRequest, { id, token, credentials, usage }: Report): boolean {
    const { name, url, timeout } = backend.upstream;
    const values: Partial<Record<(typeof PASSED_ON)[number], string>> = {
      ...("user_key" in credentials
        ? { "user-key": credentials.user_key }
        : { "app-id": Object.values(credentials).join(":") }),
      ...{ "cluster-name": name, "upstream-url": url.href, timeout: `${timeout}` },
      ...{ "service-id": id, "service-token": token, usages: JSON.stringify(Object.fromEntries(usage)) },
    };
    for (const [field, value] of Object.entries(values))
      request.headers = setHeader(request.headers, `x-3scale-${field}`, asFieldValue(value));
    return Object.values(values).map(asFieldValue).every(isFieldValue);
  }

  async function authrep(
    host: PolicyHost,
    { id, token, credentials, usage }: Report,
  ): Promise<EdgeResponse | undefined> {
    const parameters = Object.entries({ service_id: id, service_token: token, ...credentials });
    for (const [name, delta] of usage) parameters.push([`usage[${name}]`, `${delta}`]);
    const answer = await get(host, backend.upstream, "/transactions/authrep.xml", parameters, {
      headers: OPTIONS,
    }).catch(() => null);
    if (answer === null) return host.reject(403, FAILED);
    if (!answer) return host.reject(502, "Bad Gateway\n");
    if (answer.status === 200) return undefined;
    const isSpent = getHeader(answer.headers, "3scale-rejection-reason") === "limits_exceeded";
    return isSpent ? host.reject(429, "Usage limit exceeded\n") : host.reject(403, FAILED);
  }

  function feedOf(host: PolicyHost, { id, environment }: (typeof services)[number]): PortaFeed | undefined {
    const accessToken = system && host.reveal(system.token)?.toString();
    if (!system || !accessToken) return undefined;
    const source = { upstream: system.upstream, accessToken, ttl: system.ttl, id, environment };
    return portaFeed(source, host);
  }

  function start(host: PolicyHost): Filter {
    const running = services.map((service) => ({
      ...service,
      token: service.token && host.reveal(service.token)?.toString(),
      feed: feedOf(host, service),
    }));
    const authorise: Filter = async (request, next, { scheme }) => {
      const authority = authorityOf(request, scheme);
      const service = running.find(({ authorities }) => authorities.some((matches) => matches(authority)));
      if (!service) return host.reject(403, "Unknown service\n");
      const credentials = service.find(request, host.log);
      if (!credentials) return host.reject(403, "Authentication parameters missing\n");
      const usage = usageOf([...service.mapping_rules, ...(service.feed?.rules ?? [])], request);
      if (usage.size === 0) return host.reject(404, "No Mapping Rule matched\n");
      const token = service.feed?.token ?? service.token;
      if (!token) return host.reject(403, FAILED);
      const report = { id: service.id, token, credentials, usage };
      if (config.passthrough_metadata) return passOn(request, report) ? next(request) : host.reject(403, FAILED);
      return (await authrep(host, report)) ?? next(request);
    };
    return async (request, next, context) => {
      const response = await authorise(request, next, context);
      response.headers = setHeader(response.headers, "powered-by", "3scale");
      return response;
    };
  }

  return {
    reservedHeaders: config.passthrough_metadata ? PASSED_ON.map((field) => `x-3scale-${field}`) : [],
    credentialNames: [
      "x-3scale-user-key",
      "x-3scale-app-id",
      "x-3scale-service-token",
      ...services.flatMap((s) => credentialNames(s.credentials)),
    ],
    start,
  };
}
