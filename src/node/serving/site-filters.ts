/** Plans one site's chain of Wasm filters and built-in policies. */

import { type FilterConfig, filtersOf, inOrder } from "../../config/filters.ts";
import type { SiteConfig } from "../../config/load.ts";
import { type KeyPath, parseYaml } from "../../config/yaml.ts";
import { POLICIES } from "../../gateway/policies/registry.ts";
import type { PlannedPolicy } from "../../gateway/policies/runners.ts";
import { fileReader, newSource } from "../../gateway/policies/source.ts";
import type { GuestModule } from "../../guests/modules/module.ts";
import { grantsOf } from "./grants.ts";
import type { Plan } from "./plan.ts";

type Prepared = FilterConfig & { guest?: GuestModule; configured?: Pick<PlannedPolicy, "policy" | "source"> };

export async function addFilters(plan: Plan, site: SiteConfig, sitePath: KeyPath): Promise<void> {
  const { config, secrets } = plan;
  const prepared: Prepared[] = [];
  for (const filter of await filtersOf(config, site, sitePath)) {
    const found = await (filter.use ? preparePolicy(plan, site, filter, filter.use) : prepareGuest(plan, filter));
    if (found) prepared.push(found);
  }
  const ordered = inOrder(prepared);
  plan.chains.set(
    site.name,
    ordered.map(({ name, routes }) => ({ name, routes })),
  );
  for (const { guest, configured, use, ...filter } of ordered) {
    if (configured && use)
      plan.policies.push({ site: site.name, name: filter.name, use, limits: filter.limits, ...configured });
    if (!guest) continue;
    const {
      path,
      phase: _phase,
      priority: _priority,
      routes: _routes,
      written: _written,
      on_failure,
      property_headers,
      ...rest
    } = filter;
    const { name, config: text, vm_config, dialect, properties, root_id = "", vm_id = "", ...granted } = rest;
    const { node, upstreams } = config;
    const settings = {
      name,
      config: text,
      vm_config,
      dialect,
      properties,
      root_id,
      vm_id,
      node: node.name,
      data_dir: node.data_dir,
      upstreams,
    };
    const grants = grantsOf(site, { ...granted, websocket: false, threads: 1 }, secrets.get(site.name) ?? new Map());
    plan.filters.set({ module: guest, grants, settings, placement: { on_failure, property_headers } }, path);
  }
}

async function prepareGuest(
  { config: { problems }, modules }: Plan,
  filter: FilterConfig,
): Promise<Prepared | undefined> {
  const warn = (message: string): void => problems.warn(filter.path, message);
  const found = await problems.attempt(filter.path, () => modules.load(filter, "filter", warn));
  const { phase = found?.phase, priority = found?.priority } = filter;
  return found && { ...filter, phase, priority, guest: found.module };
}

async function preparePolicy(
  { config }: Plan,
  site: SiteConfig,
  filter: FilterConfig,
  use: keyof typeof POLICIES,
): Promise<Prepared | undefined> {
  const entry = POLICIES[use];
  if (filter.on_failure === "open")
    config.problems.warn(filter.path, "a built-in policy that fails always refuses the request");
  const { configure } = await entry.load();
  const configured = await config.problems.apart(filter.written.place, async (problems) => {
    const { value } = filter.written;
    const input =
      typeof value === "string" ? await problems.attempt([], async () => parseYaml(value, "its text").value) : value;
    problems.throwIfAny();
    for (const [path, secret] of secretsIn(input)) {
      if (!Object.hasOwn(site.secrets, secret))
        problems.warn(path, `the file gives the site no secret "${secret}", so it must be deployed`);
    }
    const source = newSource(input ?? {});
    return { source, policy: await configure(source.input, { problems, site, config, readFile: fileReader(source) }) };
  });
  return (
    configured && {
      ...filter,
      phase: filter.phase ?? entry.phase,
      priority: filter.priority ?? entry.priority,
      configured,
    }
  );
}

/** Each `{secret: NAME}`. */
function* secretsIn(value: unknown, path: KeyPath = []): Generator<[KeyPath, string]> {
  if (typeof value !== "object" || value === null || path.length > 8) return;
  const entries = Object.entries(value);
  for (const [key, child] of entries) {
    if (entries.length === 1 && key === "secret" && typeof child === "string") yield [path, child];
    else yield* secretsIn(child, [...path, Array.isArray(value) ? Number(key) : key]);
  }
}
