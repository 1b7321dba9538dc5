/** A service's token and mapping rules, as 3scale's Porta has them. */
import { hash } from "node:crypto";
import * as v from "valibot";
import { messageOf } from "../../../base/errors.ts";
import type { SharedDocument } from "../../../base/threads/shared-document.ts";
import type { PolicyHost } from "../policy-host.ts";
import { ruleMatcher } from "./patterns.ts";
import { get, type Upstream } from "./upstream.ts";

const MIN_TTL_SECONDS = 20;
const JITTER_SECONDS = 15;
const MAX_CONFIG_BYTES = 8 * 1024 * 1024;

export interface MappingRule {
  method: string;
  pattern: ReturnType<typeof ruleMatcher>;
  usages: { name: string; delta: number }[];
  last: boolean;
}

const proxyRule = v.object({
  http_method: v.string(),
  pattern: v.string(),
  metric_system_name: v.nullish(v.string(), "Hits"),
  delta: v.number(),
  last: v.nullish(v.boolean(), false),
});

const proxyConfig = v.object({
  proxy_config: v.object({
    content: v.object({
      backend_authentication_type: v.nullish(v.string()),
      backend_authentication_value: v.nullish(v.string()),
      proxy: v.object({ proxy_rules: v.nullish(v.array(proxyRule), []) }),
    }),
  }),
});

export interface PortaSource {
  upstream: Upstream;
  accessToken: string;
  ttl: number;
  id: string;
  environment: string;
}

interface ServiceConfig {
  token: string | undefined;
  rules: MappingRule[];
}

function parseConfig(text: string): ServiceConfig {
  const parsed = v.safeParse(v.pipe(v.string(), v.parseJson(), proxyConfig), text);
  if (!parsed.success) throw new Error(`it is malformed at ${v.getDotPath(parsed.issues[0]) ?? "its top"}`);
  const { content } = parsed.output.proxy_config;
  const rules = content.proxy.proxy_rules.map((rule) => ({
    method: rule.http_method.toUpperCase(),
    pattern: ruleMatcher(rule.pattern),
    usages: [{ name: rule.metric_system_name, delta: rule.delta }],
    last: rule.last,
  }));
  const isToken = content.backend_authentication_type === "service_token";
  return { rules, token: (isToken && content.backend_authentication_value) || undefined };
}

/** For use while the policy starts. */
export function portaFeed(source: PortaSource, host: PolicyHost): PortaFeed {
  const identity = ["porta", hash("sha256", JSON.stringify(source))];
  const config = host.shareDocument(identity, MAX_CONFIG_BYTES, parseConfig);
  return host.keep(identity, () => new PortaFeed(source, host, config));
}

/** The main thread fetches for all, at once and then in the background. A failure keeps what was fetched before. */
export class PortaFeed {
  private timer: ReturnType<typeof setTimeout> | undefined;
  private closed = false;

  constructor(
    private readonly source: PortaSource,
    private readonly host: PolicyHost,
    private readonly config: SharedDocument<ServiceConfig>,
  ) {
    if (host.services.place.index === 0) void this.refresh();
  }

  get token(): string | undefined {
    return this.config.current?.token;
  }

  get rules(): MappingRule[] {
    return this.config.current?.rules ?? [];
  }

  close(): void {
    this.closed = true;
    clearTimeout(this.timer);
  }

  private async refresh(): Promise<void> {
    const { source, host } = this;
    const fetched = await this.fetch().catch((error) => {
      host.log.throttled(
        "porta",
        "error",
        `cannot use Porta's configuration of service ${source.id}: ${messageOf(error)}`,
      );
    });
    // With nothing to serve from, the wait is the shortest allowed.
    const ttl = fetched || this.token !== undefined ? Math.max(source.ttl, MIN_TTL_SECONDS) : MIN_TTL_SECONDS;
    if (!this.closed) this.timer = setTimeout(() => void this.refresh(), 1000 * (ttl + Math.random() * JITTER_SECONDS));
  }

  private async fetch(): Promise<boolean> {
    const { upstream, accessToken, id, environment } = this.source;
    const path = `/admin/api/services/${encodeURIComponent(id)}/proxy/configs/${environment}/latest.json`;
    const options = { headers: ["accept", "application/json"], maxBytes: MAX_CONFIG_BYTES };
    const response = await get(this.host, upstream, path, [["access_token", accessToken]], options);
    if (!response) return false;
    if (response.status !== 200) throw new Error(`it answered ${response.status}`);
    this.config.store(response.body);
    this.host.log.write("debug", "fetched a service's configuration from Porta", { service: id });
    return true;
  }
}
