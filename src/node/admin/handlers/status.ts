import { currentVersion } from "../../../fleet/catalog/records.ts";
import { siteNameOf } from "../../../fleet/catalog/sites.ts";
import type { FlareRunner } from "../../../guests/flares/runner.ts";
import type { NodeStatus } from "../api.ts";
import type { FlareStatus } from "../reports.ts";
import { type AdminServices, isoTime } from "../services.ts";

async function membersOf({ cluster, about }: AdminServices): Promise<NodeStatus["members"]> {
  const members = (await cluster?.call((host) => host.status())) ?? [];
  return members.length > 0 ? members : [{ name: about.name, state: "alive", id: null, address: null }];
}

export function flaresOf({ deployments, runners }: AdminServices): FlareStatus[] {
  const { sites } = deployments.base.config;
  const fromFile = sites.flatMap(({ name: site, domains: [domain = site], flares, routes }) =>
    Object.keys(flares).map((name): FlareStatus => {
      const paths = routes.filter(({ flare }) => flare === name).map(({ path }) => path);
      const history = { version: null, notes: [], versions: [] };
      return { site, domain, name, source: "file", routes: paths, ...history, ...activityOf(runners.find(site, name)) };
    }),
  );
  const deployed = Array.from(deployments.catalog.deployments, ([key, deployment]): FlareStatus => {
    const { domain, name } = deployment;
    const site = siteNameOf(sites, domain);
    const isShadowed = fromFile.some((flare) => flare.site === site && flare.name === name);
    const served = isShadowed ? undefined : deployments.servedVersion(key);
    return {
      ...{ site, domain, name, source: "deployed", version: served?.number ?? null, notes: deployments.notesOn(key) },
      routes: (served ?? currentVersion(deployment)).routes,
      versions: deployment.versions.map((version) => ({ ...version, deployed: isoTime(version.deployed) })),
      ...activityOf(served && runners.find(site, name)),
    };
  });
  return [...fromFile, ...deployed].sort((a, b) => a.site.localeCompare(b.site) || a.name.localeCompare(b.name));
}

type Activity = Pick<FlareStatus, "abi" | "sha256" | "running" | "queued" | "connections" | "invocations" | "failures">;

function activityOf(runner: FlareRunner | undefined): Activity {
  return {
    abi: runner?.flare.module.abi ?? null,
    sha256: runner?.flare.module.sha256 ?? null,
    running: runner?.backlog !== undefined,
    queued: runner?.backlog ?? 0,
    connections: runner?.connections.size ?? 0,
    invocations: runner?.usage.invocations ?? 0,
    failures: [...(runner?.usage.failures.values() ?? [])].reduce((total, count) => total + count, 0),
  };
}

export async function statusOf(services: AdminServices): Promise<NodeStatus> {
  const sites = services.plan().config.sites.map(({ name, domains }) => ({ name, domains }));
  return { node: services.about, sites, members: await membersOf(services), flares: flaresOf(services) };
}
