import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { ensureAdminToken, localUrl, URL_FILE } from "../admin/access.ts";
import { adminHandler } from "../admin/app.ts";
import type { NodeStatus } from "../admin/status.ts";
import { ClusterService } from "../cluster/service.ts";
import { clusterSettings } from "../cluster/settings.ts";
import type { Config } from "../config/load.ts";
import { Gateway } from "../gateway/gateway.ts";
import { Listener } from "../gateway/listener.ts";
import { OriginProxy } from "../gateway/origin.ts";
import type { Unlock } from "../platform/file-lock.ts";
import { claimDataDirectory, writeAtomically } from "../stores/data-directory.ts";
import { StoreService } from "../stores/service.ts";
import { Logger } from "../telemetry/log.ts";
import type { LogOutput } from "../telemetry/log-output.ts";
import { VERSION } from "../version.ts";
import type { Plan } from "./plan.ts";
import { Runners } from "./runners.ts";

/** Settings that a reload cannot change. */
const FIXED_SETTINGS: Record<string, (config: Config) => unknown> = {
  "node.name": ({ node }) => node.name,
  "node.data_dir": ({ node }) => node.data_dir,
  "listen.http": ({ listen }) => listen.http,
  "admin.listen": ({ admin }) => admin.listen,
  "cluster.listen": ({ cluster }) => cluster?.listen,
  "cluster.advertise": ({ cluster }) => cluster?.advertise,
};

/** Even with `node.drain_ms` at 0, Workers get this long to close the database. */
const MIN_DRAIN_MS = 100;

/** Assembles the parts of a running node, and starts, reloads and stops them. */
export class EdgeNode {
  readonly log: Logger;
  private readonly initial: Config;
  private readonly stores: StoreService;
  private readonly cluster: ClusterService | undefined;
  private readonly runners: Runners;
  private readonly proxy: OriginProxy;
  private readonly listener: Listener;
  private readonly about: NodeStatus["node"];
  private admin: Listener | undefined;
  private config: Config;
  private gateway: Gateway;
  private unlock: Unlock | undefined;
  private serving = false;

  constructor(
    plan: Plan,
    private readonly output: LogOutput,
  ) {
    const { config } = plan;
    this.log = new Logger(output.sink);
    this.initial = this.config = config;
    this.about = {
      name: config.node.name,
      version: VERSION,
      started: new Date().toISOString(),
      http: null,
      cluster: null,
    };
    this.proxy = new OriginProxy(this.log);
    this.stores = new StoreService(config.node.data_dir, this.log);
    this.cluster = config.cluster && new ClusterService(clusterSettings(config), this.stores, this.log);
    this.runners = new Runners({ stores: this.stores, peers: this.cluster, log: this.log });
    this.gateway = this.build(plan);
    this.listener = new Listener((request) => this.gateway.handle(request), this.log);
  }

  /** `standalone` is one module served without a configuration file, and so without an admin listener. */
  async start({ standalone }: { standalone: boolean }): Promise<void> {
    const { about, config } = this;
    this.unlock = await claimDataDirectory(config.node.data_dir, standalone ? "--data-dir" : undefined);
    await this.stores.open();
    // Before any request, since it sets the node's part of snowflake IDs.
    about.cluster = (await this.cluster?.start()) ?? null;
    const admin = standalone ? undefined : await this.startAdmin();
    about.http = `http://${await this.listener.listen(config.listen.http, standalone ? "--listen" : "listen.http")}`;
    this.serving = true;
    // Whatever the log level, since whoever started the node needs to learn its addresses.
    const addresses = { http: about.http, admin, cluster: about.cluster ?? undefined };
    this.output.announce("serving", { ...addresses, node: about.name, version: VERSION });
  }

  /** Requests under way finish on the configuration that they started with. */
  reload(plan: Plan): void {
    for (const [setting, read] of Object.entries(FIXED_SETTINGS)) {
      if (read(plan.config) !== read(this.initial)) this.log.warn(`${setting} has changed, which takes a restart`);
    }
    this.config = plan.config;
    this.gateway = this.build(plan);
    this.log.info("reloaded");
  }

  /** Copes with a node that has started only in part. */
  async stop(): Promise<void> {
    this.serving = false;
    const deadline = sleep(Math.max(this.config.node.drain_ms, MIN_DRAIN_MS), "late");
    if ((await Promise.race([this.drain(), deadline])) === "late") {
      this.log.warn("requests were still under way after node.drain_ms, and are cut off");
    }
    this.proxy.close();
    await this.cluster?.stop();
    await this.stores.close();
    this.unlock?.();
  }

  private async startAdmin(): Promise<string> {
    const { node, admin } = this.config;
    const handler = adminHandler({
      token: await ensureAdminToken(node.data_dir),
      log: this.log,
      cluster: this.cluster,
      isServing: () => this.serving,
      status: () => this.status(),
    });
    this.admin = new Listener(handler, this.log);
    const address = await this.admin.listen(admin.listen, "admin.listen");
    // A full disk must not keep the node from serving, and commands can still use the configured address.
    await writeAtomically(join(node.data_dir, URL_FILE), `${localUrl(address)}\n`).catch(() => undefined);
    return `http://${address}`;
  }

  private async status(): Promise<NodeStatus> {
    const members = (await this.cluster?.call((host) => host.status())) ?? [];
    if (members.length === 0) members.push({ name: this.about.name, state: "alive", id: null, address: null });
    return { node: this.about, members, flares: this.runners.status() };
  }

  private async drain(): Promise<void> {
    const closed = this.listener.close();
    this.proxy.closeTunnels();
    await Promise.all([closed, this.runners.closeConnections()]);
    await Promise.all([this.runners.retire(), this.admin?.close()]);
  }

  private build(plan: Plan): Gateway {
    this.output.level = plan.config.log.level;
    for (const warning of plan.config.problems.warnings) this.log.warn(warning);
    this.runners.apply(plan);
    const runnerOf = this.runners.get.bind(this.runners);
    return new Gateway(plan.config, { proxy: this.proxy, runnerOf, log: this.log });
  }
}
