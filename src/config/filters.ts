/** A site's filters, from its `filters` list and the resource files that it names, in the order that requests meet them. */
import { basename } from "node:path";
import { type FilterEntry, PHASES, type Phase } from "./guest-schema.ts";
import type { Config, SiteConfig } from "./load.ts";
import type { Place, Problems } from "./problems.ts";
import type { Resource } from "./resource-shapes.ts";
import { nearest } from "./suggest.ts";
import type { KeyPath } from "./yaml.ts";

const MAX_FILTERS = 64;

/** An entry with what its resource says filled in. The phase and priority may yet come from its image. */
export interface FilterConfig extends Omit<FilterEntry, "resource" | "config" | "vm_config"> {
  name: string;
  module: string;
  config: string;
  vm_config: string;
  on_failure: "closed" | "open";
  /** Of its entry in the file. */
  path: KeyPath;
  /** Its configuration as the operator wrote it, and where. */
  written: { value: unknown; place: Place };
}

/** What a guest can learn of its configuration. Plain data. */
export interface FilterSettings extends Pick<FilterConfig, "name" | "config" | "vm_config" | "dialect" | "properties"> {
  root_id: string;
  vm_id: string;
  node: string;
  data_dir: string;
  upstreams: Record<string, string>;
}

function asText(value: unknown): string {
  return typeof value === "string" ? value : value === undefined || value === null ? "" : JSON.stringify(value);
}

function defaultName(module: string): string {
  const stem = basename(module.replace(/[?#@][^/]*$/, "")).replace(/(\.wasm|:.*)$/, "");
  return stem.replace(/[^\w.-]/g, "-").slice(0, 200) || "filter";
}

/** What the entry says beats what its resource does. */
function merged(entry: FilterEntry, path: KeyPath, problems: Problems, resource?: Resource): FilterConfig {
  const { resource: _resource, ...own } = entry;
  const module = entry.module ?? resource?.module ?? "";
  const written =
    resource && (entry.config ?? null) === null
      ? { value: resource.config, place: resource.placeInConfig }
      : { value: entry.config, place: problems.under([...path, "config"]).place };
  return {
    ...own,
    path,
    written,
    module,
    name: entry.name ?? resource?.name ?? entry.use ?? defaultName(module),
    sha256: entry.sha256 ?? (entry.module === undefined ? resource?.sha256 : undefined),
    config: entry.use ? "" : asText(written.value),
    vm_config: asText(entry.vm_config),
    phase: entry.phase ?? resource?.phase,
    priority: entry.priority ?? resource?.priority,
    on_failure: entry.on_failure ?? resource?.on_failure ?? "closed",
    root_id: entry.root_id ?? resource?.root_id,
    env: { ...resource?.env, ...entry.env },
  };
}

/** Files what is wrong in `config.problems`. */
export async function filtersOf(config: Config, site: SiteConfig, sitePath: KeyPath): Promise<FilterConfig[]> {
  const { problems, folder } = config;
  const paths = site.filters.map((_, index) => [...sitePath, "filters", index]);
  const resources = site.filters.some(({ resource }) => resource !== undefined)
    ? await (await import("./resources.ts")).readResources(site.filters, paths, folder, problems)
    : [];
  const filters = site.filters.flatMap((entry, index) => {
    const path = paths[index] as KeyPath;
    for (const [at, route] of (entry.routes ?? []).entries())
      checkRouteName(problems, site, route, [...path, "routes", at]);
    if (entry.resource === undefined) return [merged(entry, path, problems)];
    const found = resources[index] ?? [];
    if (found.length > 1 && entry.module !== undefined) {
      problems.error([...path, "module"], `can stand in for one module, and the resource has ${found.length}`);
    }
    if (entry.use === undefined) return found.map((resource) => merged(entry, path, problems, resource));
    const siblings = site.filters.filter((other) => other.use && other.resource === entry.resource);
    const isFor = ({ use }: FilterEntry, { module }: Resource): boolean =>
      (found.length === 1 && siblings.length === 1) || defaultName(module).endsWith(`${use}`);
    if (found.length > 0 && !found.some((resource) => isFor(entry, resource))) {
      problems.error([...path, "use"], `no plugin in the resource has an image named ${entry.use}`);
    }
    // The file's other plugins run as the modules that they name, once.
    return found.flatMap((resource) => {
      if (isFor(entry, resource)) return [merged(entry, path, problems, resource)];
      const isLeft = siblings[0] === entry && !siblings.some((other) => isFor(other, resource));
      return isLeft ? [merged({ ...entry, use: undefined, config: undefined }, path, problems, resource)] : [];
    });
  });
  if (filters.length > MAX_FILTERS) problems.error([...sitePath, "filters"], `a site may have ${MAX_FILTERS} filters`);

  const names = new Set<string>();
  for (const filter of filters) {
    const { name } = filter;
    for (let copy = 2; names.has(filter.name); copy++) filter.name = `${name}-${copy}`;
    names.add(filter.name);
  }
  return filters;
}

export function checkRouteName(problems: Problems, site: SiteConfig, route: string, path: KeyPath): void {
  if (site.routes.some(({ name }) => name === route)) return;
  const known = site.routes.flatMap(({ name }) => name ?? []);
  const remedy = known.length > 0 ? `the nearest is "${nearest(route, known)}"` : "give a route that name";
  problems.error(path, `the site has no route named "${route}"; ${remedy}`);
}

/** By phase, then the higher priority first. Ties stay in the order of the file. */
export function inOrder<T extends { phase?: Phase; priority?: number }>(filters: readonly T[]): T[] {
  const rank = ({ phase = "default" }: T): number => PHASES.indexOf(phase);
  return filters.toSorted((a, b) => rank(a) - rank(b) || (b.priority ?? 0) - (a.priority ?? 0));
}
