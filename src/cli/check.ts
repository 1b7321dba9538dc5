import { findConfig, loadConfig } from "../config/load.ts";
import { makePlan } from "../serving/plan.ts";
import { printable } from "../telemetry/format.ts";
import { printJson, tell } from "./terminal.ts";

function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? "" : "s"}`;
}

export async function check(options: { config?: string; json?: boolean }): Promise<void> {
  const path = findConfig(options.config);
  const { config, flares } = await makePlan(await loadConfig(path));
  const { warnings } = config.problems;
  if (options.json) {
    const sites = config.sites.map(({ name, domains, origin, routes }) => ({ name, domains, origin, routes }));
    const modules = flares.map(({ name, grants, module }) => ({ site: grants.site, name, sha256: module.sha256 }));
    return printJson({ node: config.node, listen: config.listen, sites, flares: modules, warnings });
  }
  for (const warning of warnings) await tell(`edged: warning: ${printable(warning)}`);
  const routes = config.sites.reduce((total, site) => total + site.routes.length, 0);
  const summary = [counted(config.sites.length, "site"), counted(routes, "route"), counted(flares.length, "flare")];
  await tell(`${path} is valid: ${summary.join(", ")}`);
}
