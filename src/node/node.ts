import { setTimeout as sleep } from "node:timers/promises";
import { messageOf } from "../base/errors.ts";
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
import type { Recorder } from "../gateway/recorder.ts";
import { Listener } from "../gateway/server/listener.ts";
import type { GatewayPlan } from "../gateway/threads/gateway-thread.ts";
import { type GroupServices, ThreadGroup } from "../gateway/threads/thread-group.ts";
import { filterVersions } from "../guests/filters/versions.ts";
import { flareVersions } from "../guests/flares/versions.ts";
import { WorkerSupervisor } from "../guests/workers/supervisor.ts";
import { Backups } from "../stores/backups.ts";
import { claimDataDirectory } from "../stores/data-directory.ts";
import { StoreService } from "../stores/service.ts";
import { ensureAdminToken, writeAdminUrl } from "./admin/access.ts";
import type { NodeStatus } from "./admin/api.ts";
import { adminHandler } from "./admin/app.ts";
import { HostMonitor } from "./host-monitor.ts";
import { Deployments } from "./serving/deployments.ts";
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
  "listen.proxy_protocol": ({ config }) => config.listen.proxy_protocol,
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
  private readonly workers: WorkerSupervisor;
  private readonly flareVersions: ReturnType<typeof flareVersions>;
  private readonly filterVersions: ReturnType<typeof filterVersions>;
  private readonly gateways: ThreadGroup;
  private readonly monitor: HostMonitor;
  private readonly reloads = new Serial();
  /** What `FIXED_SETTINGS` were at the start. */
  private readonly fixed: unknown[];
  private admin: Listener | undefined;
  private deployments: Deployments | undefined;
  private plan: Plan;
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
    this.monitor = new HostMonitor(config.node.data_dir, this.log);
    this.stores = new StoreService(config.node.data_dir, this.log);
    this.cluster = config.cluster && new ClusterService(clusterSettings(config), this.stores, this.log);
    const { log, stores, cluster, recorders } = this;
    const { threads } = config.listen;
    this.workers = new WorkerSupervisor({ log, stores, peers: cluster });
    this.flareVersions = flareVersions(threads);
    this.filterVersions = filterVersions(threads);
    this.fixed = Object.values(FIXED_SETTINGS).map((read) => read(initial));
    this.plan = initial;
    const services: GroupServices = {
      place: { index: 0, count: threads },
      log,
      broker: this.workers,
      fleet: cluster,
      stores: {
        claim: (claim) => stores.call((server) => server.claim(claim)),
        maskingKey: () => stores.call((server) => server.maskingKey()),
      },
      observe(request) {
        if (recorders.size > 0) request.observer = recorders.get(request.id);
      },
      onDroppedLines: (count) => output.countDropped(count),
    };
    this.gateways = new ThreadGroup(services, this.adopt(initial));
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
    this.deployments = new Deployments(initial, {
      stores,
      cluster,
      broker: this.workers,
      modules,
      keyring,
      log,
      apply: (plan) => this.gateways.apply(this.adopt(plan)),
    });
    // Before any request, since it sets the node's part of snowflake IDs.
    about.cluster = (await cluster?.start(this.deployments)) ?? null;
    shield("cluster", about.cluster);
    shield("admin", standalone ? undefined : initial.config.admin.listen);
    await this.deployments.start();
    await this.startFilters(this.plan);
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
        await this.deployments?.rebase(plan, (composed) => this.startFilters(composed));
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
        this.filterVersions.only([...this.plan.filters.keys()]);
        void this.gateways.main.filters.retireOthers();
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
    this.gateways.close();
    await this.cluster?.stop();
    await this.stores.close();
    await this.monitor.stop();
    this.unlock?.();
  }

  private startFilters(plan: Plan): Promise<void> {
    return startFilters(plan, (filter) => this.gateways.main.filters.start(this.filterVersions.of(filter)));
  }

  private async keepModules({ modules }: Plan): Promise<void> {
    // A lone module must not prune the cache of a node whose directory it borrows.
    if (this.source.standalone) return;
    await modules.saveCache().catch((error) => this.log.warn(`cannot cache the pulled modules: ${messageOf(error)}`));
  }

  private async startListeners({ http, https }: Config["listen"], setting: string): Promise<void> {
    const bound = await this.gateways.listen({ http, https }, setting);
    this.about.http = `http://${bound.http}`;
    this.about.https = bound.https === undefined ? null : `https://${bound.https}`;
  }

  private async startAdmin(deployments: Deployments): Promise<string> {
    const { about, log, output, stores, gateways, workers, cluster } = this;
    const { node, admin } = this.plan.config;
    const backups = new Backups(node.data_dir, stores);
    await backups.discard();
    const services = {
      ...{ about, log, output, stores, backups, gateways, workers, deployments, cluster },
      isServing: () => this.serving,
      plan: () => this.plan,
      reload: () => this.reload(),
      recorders: this.recorders,
    };
    this.admin = new Listener(adminHandler(services, await ensureAdminToken(node.data_dir)), log);
    const address = await this.admin.listen(admin.listen, "admin.listen");
    shield("admin", address);
    // A full disk must not keep the node from serving, and commands can still use the configured address.
    await writeAdminUrl(node.data_dir, address).catch(() => undefined);
    return `http://${address}`;
  }

  private async drain(): Promise<void> {
    await Promise.all([this.gateways.drain(), notifySystemd("STOPPING=1")]);
    this.output.history.endFollowers();
    await Promise.all([this.workers.close(), this.admin?.close()]);
  }

  /** Policies read their secrets as they start, so they start again when a dated version takes effect. */
  private scheduleRotation({ secrets }: Plan): void {
    clearTimeout(this.rotation);
    const waitMs = msUntilNextVersion(secrets.values());
    if (waitMs === Number.POSITIVE_INFINITY) return;
    const restart = (): void => void this.gateways.apply(this.adopt(this.plan));
    this.rotation = setTimeout(restart, Math.min(waitMs, ROTATION_CHECK_MS));
  }

  /** Makes `plan` the node's, and returns what the gateway threads need of it. */
  private adopt(plan: Plan): GatewayPlan {
    const { policies, chains, secrets, certificates } = plan;
    const { problems: _problems, ...config } = plan.config;
    this.plan = plan;
    this.output.level = config.log.level;
    this.workers.setLogLevel(config.log.level);
    this.workers.spare.keep(plan.flares.length > 0);
    this.scheduleRotation(plan);
    const flares = this.flareVersions.only(plan.flares);
    const filters = this.filterVersions.only([...plan.filters.keys()]);
    return { config, flares, filters, policies, chains, secrets, certificates };
  }
}
