import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../base/errors.ts";
import { HttpClient } from "../base/http/client.ts";
import type { EdgeRequest, EdgeResponse } from "../base/http/message.ts";
import type { Unlock } from "../base/platform/file-lock.ts";
import { notifySystemd } from "../base/platform/systemd.ts";
import { Serial } from "../base/serial.ts";
import { Logger } from "../base/telemetry/log.ts";
import type { LogOutput } from "../base/telemetry/log-output.ts";
import { VERSION } from "../base/version.ts";
import type { Config } from "../config/load.ts";
import { msUntilNextVersion } from "../config/secret-versions.ts";
import { Keyring } from "../fleet/catalog/keyring.ts";
import { ModuleStore } from "../fleet/catalog/module-store.ts";
import { isFleetMember } from "../fleet/cluster/fleet-file.ts";
import { ClusterService } from "../fleet/cluster/service.ts";
import { clusterSettings } from "../fleet/cluster/settings.ts";
import { Gateway } from "../gateway/gateway.ts";
import { OriginProxy } from "../gateway/origins/proxy.ts";
import { PolicyRunners } from "../gateway/policies/runners.ts";
import type { Recorder } from "../gateway/recorder.ts";
import { Listener } from "../gateway/server/listener.ts";
import { Listeners } from "../gateway/server/listeners.ts";
import { Traffic } from "../gateway/traffic.ts";
import { type Filter, observable } from "../guests/filters/chain.ts";
import { FilterRunners } from "../guests/filters/runners.ts";
import { SpareWorker } from "../guests/flares/spare.ts";
import { Backups } from "../stores/backups.ts";
import { claimDataDirectory } from "../stores/data-directory.ts";
import { StoreService } from "../stores/service.ts";
import { ensureAdminToken, writeAdminUrl } from "./admin/access.ts";
import type { NodeStatus } from "./admin/api.ts";
import { adminHandler } from "./admin/app.ts";
import { HostMonitor } from "./host-monitor.ts";
import { Deployments } from "./serving/deployments.ts";
import { FlareRunners } from "./serving/flare-runners.ts";
import { shield } from "./serving/grants.ts";
import type { Plan } from "./serving/plan.ts";
import { makePlan, startFilters } from "./serving/planner.ts";

/** Settings that a reload cannot change. */
const FIXED_SETTINGS: Record<string, (plan: Plan) => unknown> = {
  "node.name": ({ config }) => config.node.name,
  "node.data_dir": ({ config }) => config.node.data_dir,
  "node.secret_key": ({ secretKey }) => secretKey?.join(),
  "listen.http": ({ config }) => config.listen.http,
  "listen.https": ({ config }) => config.listen.https,
  "listen.threads": ({ config }) => config.listen.threads,
  "admin.listen": ({ config }) => config.admin.listen,
  "cluster.listen": ({ config }) => config.cluster?.listen,
  "cluster.advertise": ({ config }) => config.cluster?.advertise,
};

/** Even with `node.drain_ms` at 0, Workers get this long to close the database. */
const MIN_DRAIN_MS = 100;
/** Timers do not follow a clock that is set. */
const ROTATION_CHECK_MS = 3_600_000;

export interface NodeSource {
  readConfig(): Promise<Config>;
  /** One module served without a configuration file, and so without an admin listener. */
  standalone: boolean;
}

/** Assembles the parts of a running node, and starts, reloads and stops them. */
export class EdgeNode {
  readonly log: Logger;
  /** By request ID: who records the requests that are being tried or tested. */
  readonly recorders = new Map<string, Recorder>();
  readonly about: NodeStatus["node"];
  private readonly stores: StoreService;
  private readonly cluster: ClusterService | undefined;
  private readonly runners: FlareRunners;
  private readonly filters: FilterRunners;
  private readonly policies: PolicyRunners;
  private readonly proxy: OriginProxy;
  private readonly monitor: HostMonitor;
  private readonly traffic = new Traffic();
  private readonly reloads = new Serial();
  /** What `FIXED_SETTINGS` were at the start. */
  private readonly fixed: unknown[];
  private readonly listeners: Listeners;
  private admin: Listener | undefined;
  private deployments: Deployments | undefined;
  private plan: Plan;
  private gateway: Gateway;
  private unlock: Unlock | undefined;
  private rotation: ReturnType<typeof setTimeout> | undefined;
  private serving = false;

  constructor(
    initial: Plan,
    private readonly source: NodeSource,
    private readonly output: LogOutput,
  ) {
    const { config } = initial;
    this.log = new Logger((record) => {
      if (this.recorders.size > 0) this.recorders.get(String(record.fields.request_id))?.logged(record);
      output.sink(record);
    });
    this.about = {
      name: config.node.name,
      version: VERSION,
      started: new Date().toISOString(),
      http: null,
      https: null,
      cluster: null,
    };
    this.listeners = new Listeners((request) => this.handle(request), this.log);
    this.proxy = new OriginProxy(this.log);
    this.monitor = new HostMonitor(config.node.data_dir, this.log);
    this.stores = new StoreService(config.node.data_dir, this.log);
    this.cluster = config.cluster && new ClusterService(clusterSettings(config), this.stores, this.log);
    this.runners = new FlareRunners({
      spare: new SpareWorker(),
      stores: this.stores,
      peers: this.cluster,
      log: this.log,
    });
    this.filters = new FilterRunners(this.log);
    this.policies = new PolicyRunners({
      log: this.log,
      stores: this.stores,
      client: new HttpClient(256),
      fleet: this.cluster,
    });
    this.fixed = Object.values(FIXED_SETTINGS).map((read) => read(initial));
    this.plan = initial;
    this.gateway = this.build(initial);
  }

  async start(): Promise<void> {
    const { about, log, stores, cluster, plan: initial } = this;
    const { standalone } = this.source;
    const { node, listen, problems } = initial.config;
    for (const warning of problems.warnings) log.warn(warning);
    this.unlock = await claimDataDirectory(node.data_dir, standalone ? "--data-dir" : undefined);
    await this.monitor.start();
    await stores.open();
    if (!cluster && (await isFleetMember(node.data_dir)))
      log.warn("this node is in a fleet but has no cluster section, so its changes reach the others once that is back");

    const [modules, keyring] = [new ModuleStore(node.data_dir), await Keyring.open(node.data_dir, initial.secretKey)];
    const apply = (plan: Plan): void => {
      this.gateway = this.build(plan);
    };
    this.deployments = new Deployments(initial, {
      stores,
      cluster,
      runners: this.runners,
      modules,
      keyring,
      log,
      apply,
    });
    // Before any request, since it sets the node's part of snowflake IDs.
    about.cluster = (await cluster?.start(this.deployments)) ?? null;
    shield("cluster", about.cluster);
    shield("admin", standalone ? undefined : initial.config.admin.listen);
    await this.deployments.start();
    await startFilters(this.plan, this.filters);
    await this.keepModules(initial);

    const admin = standalone ? undefined : await this.startAdmin(this.deployments);
    await this.startListeners(listen, standalone ? "--listen" : "listen.http");
    await this.monitor.look();
    this.serving = true;
    // Whatever the log level, since whoever started the node needs to learn its addresses.
    const addresses = {
      http: about.http ?? undefined,
      https: about.https ?? undefined,
      admin,
      cluster: about.cluster ?? undefined,
    };
    this.output.announce("serving", { ...addresses, node: about.name, version: VERSION });
    await notifySystemd("READY=1");
  }

  /** Returns the warnings. Requests under way finish on the configuration that they started with. */
  reload(): Promise<string[]> {
    return this.reloads.coalesced(async () => {
      try {
        const plan = await makePlan(await this.source.readConfig());
        await this.deployments?.rebase(plan, (composed) => startFilters(composed, this.filters));
        await this.keepModules(plan);
        const changed = Object.entries(FIXED_SETTINGS).filter(([, read], index) => read(plan) !== this.fixed[index]);
        const warnings = [
          ...plan.config.problems.warnings,
          ...changed.map(([key]) => `${key} has changed, which takes a restart`),
        ];
        for (const warning of warnings) this.log.warn(warning);
        this.log.info("reloaded");
        return warnings;
      } catch (error) {
        void this.filters.retireOthers();
        this.log.error("the reload failed, and the previous configuration keeps serving", { cause: messageOf(error) });
        throw error;
      }
    });
  }

  /** Copes with a node that has started only in part. */
  async stop(): Promise<void> {
    this.serving = false;
    clearTimeout(this.rotation);
    this.deployments?.stop();
    const deadline = sleep(Math.max(this.plan.config.node.drain_ms, MIN_DRAIN_MS), "late");
    if ((await Promise.race([this.drain(), deadline])) === "late") {
      this.log.warn("requests were still under way after node.drain_ms, and are cut off");
    }
    this.proxy.close();
    await this.cluster?.stop();
    await this.stores.close();
    await this.monitor.stop();
    this.unlock?.();
  }

  private handle(request: EdgeRequest): Promise<EdgeResponse> {
    if (this.recorders.size > 0) request.observer = this.recorders.get(request.id);
    return this.gateway.handle(request);
  }

  private async keepModules({ modules }: Plan): Promise<void> {
    // A lone module must not prune the cache of a node whose directory it borrows.
    if (this.source.standalone) return;
    await modules.saveCache().catch((error) => this.log.warn(`cannot cache the pulled modules: ${messageOf(error)}`));
  }

  private async startListeners({ http, https }: Config["listen"], setting: string): Promise<void> {
    const bound = await this.listeners.listen({ http, https }, setting, false);
    this.about.http = `http://${bound.http}`;
    this.about.https = bound.https === undefined ? null : `https://${bound.https}`;
  }

  private async startAdmin(deployments: Deployments): Promise<string> {
    const { about, log, output, traffic, stores, runners, filters, policies, cluster } = this;
    const { node, admin } = this.plan.config;
    const backups = new Backups(node.data_dir, stores);
    await backups.discard();
    const services = {
      ...{ about, log, output, traffic, stores, backups, runners, filters, policies, deployments, cluster },
      isServing: () => this.serving,
      plan: () => this.plan,
      reload: () => this.reload(),
      recorders: this.recorders,
      handle: (request: EdgeRequest) => this.handle(request),
    };
    this.admin = new Listener(adminHandler(services, await ensureAdminToken(node.data_dir)), log);
    const address = await this.admin.listen(admin.listen, "admin.listen");
    shield("admin", address);
    // A full disk must not keep the node from serving, and commands can still use the configured address.
    await writeAdminUrl(node.data_dir, address).catch(() => undefined);
    return `http://${address}`;
  }

  private async drain(): Promise<void> {
    const closed = [this.listeners?.close(), notifySystemd("STOPPING=1")];
    this.proxy.closeTunnels();
    await Promise.all([...closed, this.runners.closeConnections()]);
    this.output.history.endFollowers();
    await Promise.all([this.runners.retire(), this.filters.retire(), this.admin?.close()]);
  }

  /** Policies read their secrets as they start, so they start again when a dated version takes effect. */
  private scheduleRotation({ secrets }: Plan): void {
    clearTimeout(this.rotation);
    const waitMs = msUntilNextVersion(secrets.values());
    if (waitMs === Number.POSITIVE_INFINITY) return;
    this.rotation = setTimeout(
      () => {
        this.gateway = this.build(this.plan);
      },
      Math.min(waitMs, ROTATION_CHECK_MS),
    );
  }

  private build(plan: Plan): Gateway {
    this.listeners.configure(
      { maxHeaderBytes: plan.config.listen.max_header_bytes, sendsProxyHeader: undefined },
      plan.certificates,
    );
    this.plan = plan;
    this.output.level = plan.config.log.level;
    this.runners.apply(plan);
    this.filters.apply([...plan.filters.keys()], plan.config.log.level);
    this.scheduleRotation(plan);
    this.policies.apply(plan.policies, plan.config.upstreams, plan.secrets);
    const { proxy, traffic, log, runners, filters, policies, about } = this;
    const httpsPort = (): number => Number(about.https?.split(":").at(-1) ?? 443);
    return new Gateway(plan.config, {
      proxy,
      traffic,
      log,
      httpsPort,
      runnerOf: (site, flare) => runners.get(site, flare),
      filtersOf: (site, route) => {
        const names = (plan.chains.get(site) ?? []).filter(({ routes }) => routes?.includes(route ?? "") ?? true);
        const chain = names.map(({ name }) => {
          const policy = policies.find(site, name);
          return observable(policy ? "policy" : "filter", name, policy ?? (filters.find(site, name) as Filter));
        });
        const guard = policies.guardOf(site);
        return guard ? [guard, ...chain] : chain;
      },
    });
  }
}
