import { printable } from "../base/telemetry/format.ts";
import { Logger } from "../base/telemetry/log.ts";
import { findConfig, loadConfig } from "../config/load.ts";
import { FilterRunners } from "../guests/filters/runners.ts";
import { filterVersions } from "../guests/filters/versions.ts";
import { WorkerSupervisor } from "../guests/workers/supervisor.ts";
import { makePlan, startFilters } from "../node/serving/planner.ts";
import { printJson, tell } from "./terminal.ts";

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export async function check(options: { config?: string; json?: boolean }): Promise<void> {
  const path = findConfig(options.config);
  const plan = await makePlan(await loadConfig(path), true);
  const log = new Logger(() => undefined);
  const broker = new WorkerSupervisor({ log, stores: undefined, peers: undefined });
  const [runners, versions] = [new FilterRunners({ log, broker, thread: 0 }, true), filterVersions(1)];
  try {
    await startFilters(plan, (filter) => runners.start(versions.of(filter)));
  } finally {
    await runners.retire();
    await broker.close();
  }
  const { config, flares } = plan;
  const filters = Array.from(plan.filters.keys(), ({ grants, settings, module }) => ({
    site: grants.site,
    name: settings.name,
    abi: module.abi,
    sha256: module.sha256,
  }));
  const policies = plan.policies.map(({ site, name, use }) => ({ site, name, use }));
  const { warnings } = config.problems;
  if (options.json) {
    const sites = config.sites.map(({ name, domains, origin, routes }) => ({ name, domains, origin, routes }));
    const modules = flares.map(({ name, grants, module }) => ({ site: grants.site, name, sha256: module.sha256 }));
    return printJson({ node: config.node, listen: config.listen, sites, flares: modules, filters, policies, warnings });
  }
  for (const warning of warnings) await tell(`edged: warning: ${printable(warning)}`);
  const routes = config.sites.reduce((total, site) => total + site.routes.length, 0);
  const summary = [counted(config.sites.length, "site"), counted(routes, "route"), counted(flares.length, "flare")];
  if (filters.length + policies.length > 0) summary.push(counted(filters.length + policies.length, "filter"));
  await tell(`${path} is valid: ${summary.join(", ")}`);
}
