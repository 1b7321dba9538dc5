import process from "node:process";
import { setTimeout as sleep } from "node:timers/promises";
import { Exposition, type Labels } from "../../base/telemetry/metrics.ts";
import type { Statistics } from "../../gateway/statistics/statistics.ts";
import type { GuestMetric } from "../../guests/capabilities/guest-metrics.ts";
import type { FlareRunner } from "../../guests/flares/runner.ts";
import { guestKey, newUsage, type Usage } from "../../guests/workers/versions.ts";
import { type AdminServices, hasWorker } from "./services.ts";

/** A filter that takes longer to report its own metrics is left out. */
const BUSY_FILTER_MS = 2000;

function labelled<Key extends string | number>(
  labels: Labels,
  name: string,
  counts: Map<Key, number>,
): [Labels, number][] {
  return Array.from(counts, ([key, count]) => [{ ...labels, [name]: key }, count]);
}

function addRequests(metrics: Exposition, { plan }: AdminServices, { traffic }: Statistics): void {
  const names = new Set(["", ...plan().config.sites.map(({ name }) => name)]);
  const sites = [...traffic.sites].filter(([name]) => names.has(name));
  const statuses = sites.flatMap(([site, { statuses }]) => labelled({ site }, "code", statuses));
  metrics.add("edged_requests_total", "Responses by site and status.", statuses);
  const errors = sites.flatMap(([site, { errors }]) => labelled({ site }, "error", errors));
  metrics.add("edged_request_errors_total", "Responses that the node made itself, by x-edged-error.", errors);
  const latencies = sites.map(([site, { latency }]) => [{ site }, latency] as const);
  metrics.addHistograms("edged_request_duration_seconds", "Time until a response's headers are ready.", latencies);
}

function addFlares(metrics: Exposition, services: AdminServices, statistics: Statistics): void {
  const usageOf = ({ key }: FlareRunner): Usage => statistics.flares.get(key) ?? newUsage();
  const flares = services.gateways.main.flares
    .all()
    .map((runner) => [{ site: runner.flare.grants.site, flare: runner.flare.name }, runner] as const);
  const add = (name: string, help: string, read: (runner: FlareRunner) => number): void =>
    metrics.add(
      `edged_flare_${name}`,
      help,
      flares.map(([labels, runner]) => [labels, read(runner)]),
    );
  add("invocations_total", "Requests and WebSocket events given to a flare.", (runner) => usageOf(runner).calls);
  add("cpu_seconds_total", "CPU time of a flare's Worker.", ({ cpuMs }) => cpuMs / 1000);
  add("traps_total", "Invocations that ended in a trap.", (runner) => usageOf(runner).failures.get("guest-trap") ?? 0);
  const failures = flares.flatMap(([labels, runner]) => labelled(labels, "error", usageOf(runner).failures));
  metrics.add("edged_flare_failures_total", "Invocations that failed, by cause.", failures);
  add("queue_length", "Invocations waiting or running.", ({ counts }) => counts.queue.total);
  add("websockets", "Open WebSocket connections.", ({ counts }) => counts.connections.total);
  add("workers", "1 while the flare has a Worker.", (runner) => Number(hasWorker(services, runner)));
}

async function addFilters(metrics: Exposition, { gateways }: AdminServices, statistics: Statistics): Promise<void> {
  const all = gateways.main.filters.all().map((runner) => ({
    runner,
    usage: statistics.filters.get(runner.version.key) ?? newUsage(),
    labels: { site: runner.filter.grants.site, filter: runner.filter.settings.name },
  }));
  const requests = all.map(({ labels, usage }) => [labels, usage.calls] as const);
  metrics.add("edged_filter_requests_total", "Requests given to a filter.", requests);
  const failures = all.flatMap(({ labels, usage }) => labelled(labels, "error", usage.failures));
  metrics.add("edged_filter_failures_total", "Requests in which a filter failed, by cause.", failures);
  const queues = all.map(({ labels, runner }) => [labels, runner.counts.waiting.total] as const);
  metrics.add("edged_filter_queue_length", "Requests and responses that are waiting for a filter.", queues);

  const late = sleep(BUSY_FILTER_MS, []);
  const own = await Promise.all(all.map(({ runner }) => Promise.race([runner.measure(), late])));
  const add = (name: string, help: string, type: GuestMetric["type"], field: "value" | "samples"): void =>
    metrics.add(
      `edged_filter_${name}`,
      help,
      all.flatMap(({ labels }, index) =>
        (own[index] ?? [])
          .filter((metric) => metric.type === type)
          .map((metric) => [{ ...labels, name: metric.name }, Number(metric[field])] as const),
      ),
    );
  add("events_total", "The counters that filters define.", "counter", "value");
  add("value", "The gauges that filters define.", "gauge", "value");
  add("samples_total", "How many values a filter has recorded in a histogram.", "histogram", "samples");
  add("sampled_total", "The sum of those values.", "histogram", "value");
}

function addPolicies(metrics: Exposition, { plan }: AdminServices, statistics: Statistics): void {
  const rejections = plan().policies.flatMap(({ site, name, use }) =>
    labelled({ site, filter: name, policy: use }, "code", statistics.rejections.get(guestKey(site, name)) ?? new Map()),
  );
  metrics.add(
    "edged_policy_rejections_total",
    "Requests and responses that a built-in policy refused, by status.",
    rejections,
  );
}

async function addStores(metrics: Exposition, { stores, plan }: AdminServices): Promise<void> {
  const { sites } = plan().config;
  const names = sites.map(({ name }) => name);
  const used: [Labels, number][] = [];
  const quotas: [Labels, number][] = [];
  for (const store of ["spark", "plasma"] as const) {
    const bytes = await stores.call((server) => server.usage(store, names));
    used.push(...names.map((site, index): [Labels, number] => [{ site, store }, bytes[index] ?? 0]));
    quotas.push(...sites.map((site): [Labels, number] => [{ site: site.name, store }, site[store].quota_bytes]));
  }
  const { commits, failures } = await stores.call((server) => server.statistics());
  metrics.add("edged_store_used_bytes", "What counts toward a site's quota.", used);
  metrics.add("edged_store_quota_bytes", "A site's quota.", quotas);
  metrics.addHistograms("edged_store_commit_duration_seconds", "Commits of this node's own writes.", [[{}, commits]]);
  metrics.add("edged_store_commit_failures_total", "Commits that failed.", failures);
}

async function addFleet(metrics: Exposition, { cluster }: AdminServices): Promise<void> {
  const fleet = await cluster?.call((host) => host.statistics());
  const states = fleet?.members ?? { alive: 1, suspect: 0, dead: 0, left: 0 };
  metrics.add(
    "edged_members",
    "Members of the fleet by state, this node included.",
    labelled({}, "state", new Map(Object.entries(states))),
  );
  metrics.add("edged_links", "Open links to other members.", fleet?.links ?? 0);
  const lag = fleet ? [[{}, fleet.lag] as const] : [];
  metrics.addHistograms(
    "edged_replication_lag_seconds",
    "Age of the oldest write in each batch that gossip brings, by this node's clock.",
    lag,
  );
  metrics.add("edged_replication_repaired_total", "Records that repair has pulled.", fleet?.repaired ?? 0);
}

/** A part whose Worker is being replaced is left out, so that the rest can still be seen. */
export async function renderMetrics(services: AdminServices): Promise<string> {
  const { about, output, plan } = services;
  const metrics = new Exposition();
  metrics.add("edged_build_info", "The release that is running.", [[{ version: about.version }, 1]]);
  const statistics = await services.gateways.statistics();
  addRequests(metrics, services, statistics);
  addFlares(metrics, services, statistics);
  addPolicies(metrics, services, statistics);
  await Promise.allSettled([
    addFilters(metrics, services, statistics),
    addStores(metrics, services),
    addFleet(metrics, services),
  ]);
  const expiries = plan().certificates.map(({ site, expiresMs }) => [{ site }, expiresMs / 1000] as const);
  metrics.add("edged_certificate_expiry_timestamp_seconds", "When a site's certificate runs out.", expiries);
  metrics.add("edged_log_dropped_lines_total", "Log lines that standard output was too slow for.", output.droppedTotal);
  const { user, system } = process.cpuUsage();
  metrics.add("process_cpu_seconds_total", "CPU time of all threads.", (user + system) / 1e6);
  metrics.add("process_resident_memory_bytes", "Resident memory.", process.memoryUsage.rss());
  metrics.add("process_start_time_seconds", "When the node started.", Date.parse(about.started) / 1000);
  return metrics.toString();
}
