import { getHeader, type HeaderList, omitHeaders, setHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { escapeNonAscii } from "../../../base/http/path.ts";
import type { Filter, FilterContext } from "../../../guests/filters/chain.ts";
import { bufferBody } from "../bodies.ts";
import type { TextMatcher } from "../linear-regex.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { StandaloneRules } from "../rules.ts";
import { callService, type ServiceRequest } from "../service-call.ts";
import { type ExtAuthConfig, readExtAuth } from "./ext-auth-config.ts";
import { isListed } from "./match-list.ts";

const FAILURE_HEADER = "x-envoy-auth-failure-mode-allowed";

export function configure(input: unknown, setting: Setting): Policy {
  return { reservedHeaders: [FAILURE_HEADER], start: new StandaloneRules(input, setting, readExtAuth).starter(start) };
}

function matching(headers: HeaderList, matchers: readonly TextMatcher[]): HeaderList {
  return omitHeaders(
    headers,
    (name) => ["host", "expect", "trailer"].includes(name) || !matchers.some((matches) => matches(name)),
  );
}

function question(config: ExtAuthConfig, request: EdgeRequest, { scheme }: FilterContext): ServiceRequest {
  const { mode, server, timeoutMs, http_service } = config;
  const { endpoint, authorization_request } = http_service;
  const { host = config.host, ...added } = authorization_request.headers_to_add;
  const { method, authority, path } = request;
  const query = escapeNonAscii(request.query);
  const authorization = getHeader(request.headers, "authorization");
  if (authorization !== undefined) added.authorization = authorization;
  if (mode === "forward_auth") {
    Object.assign(added, { "x-forwarded-proto": scheme, "x-forwarded-host": authority });
    Object.assign(added, { "x-forwarded-method": method, "x-forwarded-uri": path + query });
    Object.assign(added, { "x-original-method": method, "x-original-uri": path + query });
  }
  const copied = matching(request.headers, authorization_request.allowed_headers);
  const headers = [...omitHeaders(copied, (name) => Object.hasOwn(added, name)), ...Object.entries(added).flat()];
  if (mode !== "envoy")
    return { server, host, timeoutMs, headers, method: endpoint.request_method, target: `${endpoint.path}` };
  const joined = `${endpoint.path_prefix}${path}`.replace(/\/{2,}/g, "/");
  return { server, host, timeoutMs, headers, method, target: query ? joined + query : joined.replace(/(?<=.)\/$/, "") };
}

function start(config: ExtAuthConfig, host: PolicyHost): Filter {
  const { match_list, match_type, http_service } = config;
  const { with_request_body, max_request_body_bytes } = http_service.authorization_request;
  const { allowed_upstream_headers, allowed_client_headers } = http_service.authorization_response;

  return async (request, next, context) => {
    if (match_list && match_type && isListed(request, match_list, match_type) === (match_type === "whitelist")) {
      return next(request);
    }
    const asked = question(config, request, context);
    if (with_request_body && request.body) {
      asked.body = await bufferBody(host, request, request.body, max_request_body_bytes);
      if (!asked.body) return host.reject(413, "Payload Too Large");
      request.body = asked.body;
    }

    const answer = await callService(host, asked);
    if (answer?.status === 200) {
      const granted = matching(answer.headers, allowed_upstream_headers);
      // Backward, so that the first value of each name is the one that stays.
      for (let i = granted.length - 2; i >= 0; i -= 2) {
        request.headers = setHeader(request.headers, (granted[i] as string).toLowerCase(), granted[i + 1] as string);
      }
      return next(request);
    }
    const failed = !answer || answer.status >= 500;
    if (failed && config.failure_mode_allow) {
      if (config.failure_mode_allow_header_add) request.headers = setHeader(request.headers, FAILURE_HEADER, "true");
      return next(request);
    }
    const { headers = [], body } = answer ?? {};
    return host.refuse({
      status: failed ? config.status_on_error : answer.status,
      headers: allowed_client_headers.length > 0 ? matching(headers, allowed_client_headers) : headers,
      body,
    });
  };
}
