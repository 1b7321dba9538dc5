import * as v from "valibot";
import type { HeaderList } from "../../../base/http/headers.ts";
import { text } from "../../../config/fields.ts";
import { upstreamNamed } from "../../../config/upstreams.ts";
import { milliseconds, orDefault, parsedBy } from "../fields.ts";
import type { PolicyHost } from "../policy-host.ts";
import { callService, type ServiceResponse } from "../service-call.ts";

function httpUrl(written: string): URL {
  const url = URL.parse(written);
  if (url && /^https?:$/.test(url.protocol)) return url;
  throw new Error("must be an http:// or https:// URL");
}

export const upstreamSchema = v.strictObject({
  name: text,
  url: v.pipe(v.string(), parsedBy(httpUrl)),
  timeout: orDefault(milliseconds, 1000),
});

export type Upstream = v.InferOutput<typeof upstreamSchema>;

/** Its name in `upstreams`, or else the host and port in a name such as `outbound|443||host`, or else its URL. */
function serverOf({ name, url }: Upstream, upstreams: Record<string, string>): URL {
  const [, port, host = name] = /^outbound\|(\d+)\|[^|]*\|(.+)$/.exec(name) ?? [];
  const scheme = port === "443" ? "https:" : port === url.port ? url.protocol : "http:";
  return (
    upstreamNamed(upstreams, name, host) ?? (port === undefined ? null : URL.parse(`${scheme}//${host}:${port}`)) ?? url
  );
}

export function get(
  host: PolicyHost,
  upstream: Upstream,
  path: string,
  parameters: [name: string, value: string][],
  options: { headers: HeaderList; maxBytes?: number },
): Promise<ServiceResponse | undefined> {
  const { url, timeout: timeoutMs } = upstream;
  const encoded = (value: string): string => encodeURIComponent(value.toWellFormed());
  const pairs = parameters.map(
    ([name, value]) => `${encoded(name).replace(/^usage%5B(.*)%5D$/, "usage[$1]")}=${encoded(value)}`,
  );
  const target = `${url.pathname.replace(/\/$/, "")}${path}?${[...pairs, url.search.slice(1)].filter(Boolean).join("&")}`;
  const server = serverOf(upstream, host.surroundings.upstreams);
  return callService(host, { server, host: url.host, method: "GET", target, timeoutMs, ...options });
}
