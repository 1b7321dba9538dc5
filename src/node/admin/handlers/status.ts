import { currentVersion } from "../../../fleet/catalog/records.ts";
import { siteNameOf } from "../../../fleet/catalog/sites.ts";
import type { FlareRunner } from "../../../guests/flares/runner.ts";
import type { Usage } from "../../../guests/workers/versions.ts";
import type { NodeStatus } from "../api.ts";
import type { FlareStatus } from "../reports.ts";
import { type AdminServices, hasWorker, isoTime } from "../services.ts";

async function membersOf({ cluster, about }: AdminServices): Promise<NodeStatus["members"]> {
  const members = (await cluster?.call((host) => host.status())) ?? [];
  return members.length > 0 ? members : [{ name: about.name, state: "alive", id: null, address: null }];
}

export async function flaresOf(services: AdminServices): Promise<FlareStatus[]> {
  const { deployments, gateways } = services;
  const statistics = await gateways.statistics();
  const runners = gateways.main.flares;
  const activityOf = (runner: FlareRunner | undefined): Activity =>
    activity(services, runner, runner && statistics.flares.get(runner.key));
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

function activity(services: AdminServices, runner: FlareRunner | undefined, usage: Usage | undefined): Activity {
  return {
    abi: runner?.flare.module.abi ?? null,
    sha256: runner?.flare.module.sha256 ?? null,
    running: runner !== undefined && hasWorker(services, runner),
    queued: runner?.counts.queue.total ?? 0,
    connections: runner?.counts.connections.total ?? 0,
    invocations: usage?.calls ?? 0,
    failures: [...(usage?.failures.values() ?? [])].reduce((total, count) => total + count, 0),
  };
}

export async function statusOf(services: AdminServices): Promise<NodeStatus> {
  const sites = services.plan().config.sites.map(({ name, domains }) => ({ name, domains }));
  return { node: services.about, sites, members: await membersOf(services), flares: await flaresOf(services) };
}
