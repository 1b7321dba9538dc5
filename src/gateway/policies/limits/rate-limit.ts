import { hash } from "node:crypto";
import * as v from "valibot";
import { getHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse, Next } from "../../../base/http/message.ts";
import { comparablePath, configuredPath } from "../../../base/http/path.ts";
import { whole } from "../../../config/fields.ts";
import type { Filter, FilterContext } from "../../../guests/filters/chain.ts";
import { asFieldValue, listOf, parsedBy, seconds, someOf } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { StandaloneRules } from "../rules.ts";
import { isCounterKey, MAX_KEY_LENGTH } from "./counters.ts";
import { redisFields } from "./redis.ts";
import { type Limit, localScope, redisScope } from "./scopes.ts";

const NAMESPACE = "proxy_wasm";
const MAX_LIMITS = 256;

type Attribute = (request: EdgeRequest, context: FilterContext) => string | undefined;

const ATTRIBUTES = new Map<string, Attribute>([
  ["req.method", ({ method }) => method],
  ["req.ip", (_, { client }) => client],
  ["req.path", ({ path, query }) => comparablePath(path) + query],
  ["req.url_path", ({ path }) => comparablePath(path)],
]);

function attributeOf(name: string): Attribute {
  const header = /^req\.headers\.([a-z0-9!#$%&'*+.^_`|~-]+)$/.exec(name)?.[1];
  if (header === "host") throw new Error("Host is no attribute; use _rules_ with _match_domain_");
  const attribute =
    header === undefined ? ATTRIBUTES.get(name) : ({ headers }: EdgeRequest) => getHeader(headers, header);
  if (attribute) return attribute;
  throw new Error(`the attribute must be ${[...ATTRIBUTES.keys()].join(", ")} or req.headers.<lower-case name>`);
}

function conditionOf(written: string): { written: string; read: Attribute; literal: string } {
  const [, name, literal = ""] = /^(\S+) == (\S.*)$/.exec(written) ?? [];
  if (name === undefined) throw new Error("must be <attribute> == <literal>, with single spaces");
  if (/^(["']).*\1$/.test(literal)) throw new Error("the literal must have no quotes");
  const bytes =
    name.endsWith("path") && !name.startsWith("req.headers.")
      ? literal.replace(/^\/[^?]*/, (path) => configuredPath(path, false))
      : asFieldValue(literal);
  return { written, read: attributeOf(name), literal: bytes };
}

const limit = v.strictObject({
  name: v.nullish(v.string()),
  namespace: v.nullish(v.string(), NAMESPACE),
  max_value: whole(0),
  seconds,
  conditions: listOf(v.pipe(v.string(), parsedBy(conditionOf))),
  variables: listOf(
    v.pipe(
      v.string(),
      parsedBy((written: string) => ({ written, read: attributeOf(written) })),
    ),
  ),
});

const schema = v.strictObject({
  limits: v.pipe(someOf(limit), v.maxLength(MAX_LIMITS, `may have ${MAX_LIMITS} limits`)),
  scope: v.nullish(v.picklist(["node", "fleet", "redis"]), "node"),
  redis: v.nullish(redisFields("rate-limit")),
});

type Config = v.InferOutput<typeof schema> & { rule: number };

export function configure(input: unknown, setting: Setting): Policy {
  let rule = 0;
  const read = (fields: unknown, { problems }: Setting): Config => {
    const config = problems.validate(schema, fields);
    if ((config.scope === "redis") !== Boolean(config.redis)) {
      problems.error(["redis"], config.redis ? "is used only with scope: redis" : "is required with scope: redis");
    }
    for (const [index, { namespace }] of config.limits.entries()) {
      if (namespace !== NAMESPACE)
        problems.warn(["limits", index, "namespace"], `is not ${NAMESPACE}, so the limit is skipped`);
    }
    return { ...config, limits: config.limits.filter(({ namespace }) => namespace === NAMESPACE), rule: rule++ };
  };
  return { start: new StandaloneRules(input, setting, read).starter(start) };
}

function keyOf(
  { conditions, variables }: Config["limits"][number],
  request: EdgeRequest,
  context: FilterContext,
): string | undefined {
  for (const { read, literal } of conditions) if (read(request, context) !== literal) return undefined;
  let key = "";
  for (const { read } of variables) {
    const value = read(request, context);
    if (value === undefined) return undefined;
    key += `${value}\n`;
  }
  // A long key is replaced by its hash, so that a counter's size does not depend on what clients send.
  return isCounterKey(key) && key.length < MAX_KEY_LENGTH ? key : hash("sha256", key, "base64url");
}

function start(config: Config, host: PolicyHost): Filter {
  const ids = new Set<string>();
  const limits = config.limits.map(({ max_value, seconds, conditions, variables }): Limit => {
    const identity = [
      host.site,
      host.name,
      config.rule,
      seconds,
      ...[conditions, variables].map((list) => list.map((item) => item.written)),
    ];
    let id = JSON.stringify(identity);
    while (ids.has(id)) id += "+";
    ids.add(id);
    return {
      id: hash("sha256", id, "base64url").slice(0, 16),
      max: max_value,
      windowMs: seconds * 1000,
      hasKeys: variables.length > 0,
    };
  });
  const count = config.redis
    ? redisScope(limits, host, config.redis)
    : localScope(limits, host, config.scope === "fleet");

  function decide(waitMs: number | undefined, request: EdgeRequest, next: Next): Promise<EdgeResponse> {
    if (waitMs === 0) return next(request);
    if (waitMs === undefined) return host.reject(403, "Access forbidden.\n");
    return host.reject(429, "Too many requests.\n", ["retry-after", `${Math.ceil(waitMs / 1000)}`]);
  }

  return (request, next, context) => {
    const waitMs = count(config.limits.map((entry) => keyOf(entry, request, context)));
    return typeof waitMs === "number" ? decide(waitMs, request, next) : waitMs.then((ms) => decide(ms, request, next));
  };
}
