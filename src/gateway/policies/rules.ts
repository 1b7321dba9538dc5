/** Higress's `_rules_`: configurations that replace the global one for some routes, domains or origins. */

import * as v from "valibot";
import { asciiDomain, hostOf } from "../../base/http/authority.ts";
import type { EdgeRequest } from "../../base/http/message.ts";
import { type OriginUrl, parseOriginUrl } from "../../base/http/origin-url.ts";
import { text } from "../../config/fields.ts";
import { checkRouteName } from "../../config/filters.ts";
import type { Filter, FilterContext } from "../../guests/filters/chain.ts";
import { listOf } from "./fields.ts";
import type { Setting } from "./policy.ts";
import type { PolicyHost } from "./policy-host.ts";

const MAX_RULES = 10_000;

const selectors = {
  _match_route_: listOf(text),
  _match_domain_: listOf(text),
  _match_service_: listOf(text),
  _match_route_prefix_: listOf(text),
};

type Selectors = v.InferOutput<v.ObjectSchema<typeof selectors, undefined>>;
type Matcher = (request: EdgeRequest, context: FilterContext) => boolean;

export interface Rule<T> {
  matches: Matcher;
  value: T;
}

/** The part of a configuration that one rule, or the top level, has to itself. */
export interface Part {
  fields: Record<string, unknown>;
  setting: Setting;
}

export function splitRules(input: unknown, setting: Setting): { global: Part; rules: Rule<Part>[] } {
  const rulesSchema = v.pipe(v.array(v.looseObject(selectors)), v.maxLength(MAX_RULES, `may have ${MAX_RULES} rules`));
  const schema = v.looseObject({ _rules_: v.nullish(rulesSchema, []) });
  const { _rules_, ...fields } = setting.problems.validate(schema, input);
  const rules = _rules_.map((rule, index) => {
    const own = { ...setting, problems: setting.problems.under(["_rules_", index]) };
    const rest = Object.entries(rule).filter(([key]) => !Object.hasOwn(selectors, key));
    return { matches: matcherOf(rule, own), value: { fields: Object.fromEntries(rest), setting: own } };
  });
  return { global: { fields, setting }, rules };
}

export function mapRules<A, B>(rules: readonly Rule<A>[], change: (value: A) => B): Rule<B>[] {
  return rules.map(({ matches, value }) => ({ matches, value: change(value) }));
}

/** The first rule that matches serves a request, or else `global`. Without that the request passes. */
export function byRules(rules: readonly Rule<Filter>[], global: Filter | undefined): Filter {
  const otherwise: Filter = global ?? ((request, next) => next(request));
  if (rules.length === 0) return otherwise;
  return (request, next, context) =>
    (rules.find(({ matches }) => matches(request, context))?.value ?? otherwise)(request, next, context);
}

/** For a policy whose every rule is a whole configuration. */
export class StandaloneRules<T> {
  private readonly global: T | undefined;
  private readonly rules: Rule<T>[];

  constructor(input: unknown, setting: Setting, read: (fields: unknown, setting: Setting) => T) {
    const { global, rules } = splitRules(input, setting);
    const hasGlobal = rules.length === 0 || Object.keys(global.fields).length > 0;
    this.global = hasGlobal ? read(global.fields, setting) : undefined;
    this.rules = mapRules(rules, (part) => read(part.fields, part.setting));
  }

  get all(): T[] {
    return [...(this.global === undefined ? [] : [this.global]), ...this.rules.map(({ value }) => value)];
  }

  starter(start: (config: T, host: PolicyHost) => Filter): (host: PolicyHost) => Filter {
    return (host) =>
      byRules(
        mapRules(this.rules, (config) => start(config, host)),
        this.global === undefined ? undefined : start(this.global, host),
      );
  }
}

function matcherOf(rule: Selectors, setting: Setting): Matcher {
  const { problems, site } = setting;
  const { _match_route_: routes, _match_domain_: domains, _match_route_prefix_: prefixes } = rule;
  for (const [index, route] of routes.entries()) checkRouteName(problems, site, route, ["_match_route_", index]);
  const origins = originsNamed(rule._match_service_, setting);
  const hasService = rule._match_service_.length > 0;

  if (routes.length > 0) {
    const names = new Set<string | undefined>(routes);
    return (_, { route, origin }) => names.has(route) && (!hasService || origins.has(origin));
  }
  if (domains.length > 0) {
    const patterns = domains.map(domainMatcher);
    return ({ authority }) => {
      const host = hostOf(authority) ?? "";
      return patterns.some((matches) => matches(host));
    };
  }
  if (hasService) return (_, { origin }) => origins.has(origin);
  if (prefixes.length === 0) problems.error([], `needs one of ${Object.keys(selectors).join(", ")}`);
  for (const [index, prefix] of prefixes.entries()) {
    if (site.routes.some(({ name }) => name?.startsWith(prefix))) continue;
    problems.warn(["_match_route_prefix_", index], "no route's name starts with this");
  }
  return (_, { route }) => prefixes.some((prefix) => route?.startsWith(prefix));
}

function domainMatcher(written: string): (host: string) => boolean {
  const pattern = asciiDomain(written.replace(/\.?(:\d+)?$/, "")).toLowerCase();
  if (pattern.startsWith("*")) return (host) => host.endsWith(pattern.slice(1));
  return pattern.endsWith("*") ? (host) => host.startsWith(pattern.slice(0, -1)) : (host) => host === pattern;
}

/** The site's origins that are known by one of `services`: their host, or their name in `upstreams`. */
function originsNamed(services: readonly string[], { site, config, problems }: Setting): Set<string | undefined> {
  const found = new Set<string | undefined>();
  const origins = [...new Set([site, ...site.routes].flatMap(({ origin }) => origin ?? []))];
  for (const [index, service] of services.entries()) {
    const named = origins.filter((origin) => {
      const { server, host, port } = parseOriginUrl(origin) as OriginUrl;
      const aliases = Object.entries(config.upstreams).filter(([, other]) => new URL(other).origin === server);
      return [host, ...aliases.map(([name]) => name)].some((n) => service === n || service === `${n}:${port}`);
    });
    if (named.length === 0) {
      problems.error(
        ["_match_service_", index],
        "names no origin of the site; give its host, or its name in upstreams",
      );
    }
    for (const origin of named) found.add(origin);
  }
  return found;
}
