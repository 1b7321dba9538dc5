import { configuredPath } from "../../base/http/path.ts";
import type { FlareConfig } from "../../config/guest-schema.ts";
import type { SiteConfig } from "../../config/load.ts";
import { parseVersionName } from "../../config/secret-versions.ts";
import type { Deployment, Version } from "../../fleet/catalog/records.ts";
import { blankSite, configuredSite, siteNameOf } from "../../fleet/catalog/sites.ts";
import type { GuestModule } from "../../guests/modules/module.ts";
import { allowedSecrets, grantsOf } from "./grants.ts";
import type { Plan } from "./plan.ts";

/** A version of a deployment whose module this node has loaded. */
export interface Loaded {
  deployment: Deployment;
  version: Version;
  flare: FlareConfig;
  module: GuestModule;
}

/** A deployment of which no version can be loaded. Its routes get 503, since the flare may be what guards the origin. */
export interface Outage {
  deployment: Deployment;
  version: Version;
  cause: string;
}

export interface OpenSecret {
  domain: string;
  name: string;
  value: Uint8Array;
}

/** Lays deployments and their secrets under the plan of `node.yaml`, which wins every conflict. */
export function compose(
  base: Plan,
  deployed: ReadonlyMap<string, Loaded | Outage>,
  deployedSecrets: readonly OpenSecret[],
): { plan: Plan; conflicts: Map<string, string[]> } {
  const configured = base.config.sites;
  const sites = new Map(
    configured.map((site) => [site.name, { ...site, flares: { ...site.flares }, routes: [...site.routes] }]),
  );
  const modules = new Map(base.flares.map(({ grants, name, module }) => [`${grants.site}/${name}`, module]));
  const conflicts = new Map<string, string[]>();

  // Between deployments the latest wins.
  for (const [key, loaded] of [...deployed].sort(
    ([a, x], [b, y]) => y.deployment.changed - x.deployment.changed || (a < b ? -1 : 1),
  )) {
    const { domain, name } = loaded.deployment;
    const site = sites.get(siteNameOf(configured, domain)) ?? blankSite(domain);
    sites.set(site.name, site);
    if ("module" in loaded && !modules.has(`${site.name}/${name}`)) modules.set(`${site.name}/${name}`, loaded.module);
    conflicts.set(key, addTo(site, configuredSite(configured, domain), loaded));
  }

  const secrets = new Map(Array.from(sites.keys(), (name) => [name, new Map(base.secrets.get(name))]));
  for (const { domain, name, value } of deployedSecrets) {
    const ofSite = secrets.get(siteNameOf(configured, domain));
    const inFile = Object.hasOwn(configuredSite(configured, domain)?.secrets ?? {}, parseVersionName(name).name);
    if (!inFile && !ofSite?.has(name)) ofSite?.set(name, value);
  }
  const filters = new Map(
    Array.from(base.filters, ([filter, path]) => {
      const granted = allowedSecrets(filter.grants.allowed_secrets, secrets.get(filter.grants.site) ?? new Map());
      return [{ ...filter, grants: { ...filter.grants, secrets: granted } }, path];
    }),
  );
  const flares = [...sites.values()].flatMap((site) =>
    Object.entries(site.flares).map(([name, flare]) => ({
      name,
      module: modules.get(`${site.name}/${name}`) as GuestModule,
      grants: grantsOf(site, flare, secrets.get(site.name) ?? new Map()),
    })),
  );
  return {
    plan: { ...base, config: { ...base.config, sites: [...sites.values()] }, flares, filters, secrets },
    conflicts,
  };
}

/** Returns what of the deployment is not served, and why. */
function addTo(site: SiteConfig, inFile: SiteConfig | undefined, loaded: Loaded | Outage): string[] {
  const {
    deployment: { name },
    version,
  } = loaded;
  if (Object.hasOwn(site.flares, name)) {
    const owner = inFile && Object.hasOwn(inFile.flares, name) ? "node.yaml" : "a later deployment";
    return [`${owner} has a flare named ${name} on this site, and wins`];
  }
  if ("flare" in loaded) site.flares[name] = loaded.flare;
  const target =
    "flare" in loaded
      ? { flare: name, origin: version.origin }
      : { outage: `the flare ${name} is not loaded: ${loaded.cause}` };
  const conflicts: string[] = [];
  for (const path of new Set(version.routes.map((route) => configuredPath(route, site.merge_slashes)))) {
    const rival = site.routes.find((route) => route.path === path);
    // A route for some methods leaves the others to this one.
    if (!site.routes.some((route) => route.path === path && !route.methods)) site.routes.push({ path, ...target });
    if (!rival) continue;
    const owner = inFile?.routes.includes(rival)
      ? "node.yaml"
      : `the later deployment ${rival.flare ?? "that is not loaded"}`;
    conflicts.push(
      `${owner} has the route ${path}${rival.methods ? ` for ${rival.methods.join(", ")}` : ""}, and wins`,
    );
  }
  return conflicts;
}
