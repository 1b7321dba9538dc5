import * as v from "valibot";
import { UsageError } from "../../base/errors.ts";
import { parseOriginUrl } from "../../base/http/origin-url.ts";
import type { FlareConfig } from "../../config/guest-schema.ts";
import { canonicalSite, type SiteConfig } from "../../config/load.ts";
import { Problems } from "../../config/problems.ts";
import { siteSchema } from "../../config/schema.ts";
import type { Deployment, Version } from "./records.ts";

/** The configured site that a deployment to `domain` adds to: the one that lists it, or else the one named so. */
export function configuredSite(sites: readonly SiteConfig[], domain: string): SiteConfig | undefined {
  return sites.find(({ domains }) => domains.includes(domain)) ?? sites.find(({ name }) => name === domain);
}

export function siteNameOf(sites: readonly SiteConfig[], domain: string): string {
  return configuredSite(sites, domain)?.name ?? domain;
}

/** The site that a deployment makes when no configured one takes it. */
export function blankSite(domain: string): SiteConfig {
  return canonicalSite(v.parse(siteSchema, { domains: [domain] }));
}

/** Holds a deployment to the rules of `node.yaml`. Throws a `UsageError` that lists what is wrong. */
export function readSettings(
  { domain, name }: Pick<Deployment, "domain" | "name">,
  { sha256, routes, origin, settings }: Pick<Version, "sha256" | "routes" | "origin" | "settings">,
): FlareConfig {
  // Whoever may deploy to the fleet must not reach the files of every member.
  if (origin && parseOriginUrl(origin)?.socketPath !== undefined)
    throw new UsageError("the origin of a deployment cannot be a Unix socket; give the site that origin in node.yaml");
  const flares = Object.fromEntries([[name, { ...settings, module: sha256, sha256 }]]);
  const site = { domains: [domain], origin, flares, routes: routes.map((path) => ({ path })) };
  const label = ([first, , ...rest]: readonly (string | number)[]): string =>
    first === "flares" ? rest.join(".") || "the name" : `the ${String(first).replace(/s$/, "")}`;
  return new Problems(label).validate(siteSchema, site).flares[name] as FlareConfig;
}
