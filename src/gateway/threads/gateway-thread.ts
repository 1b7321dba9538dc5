import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { ThreadPlace } from "../../base/threads/shared-count.ts";
import type { Certificate } from "../../config/certificates.ts";
import type { PlainConfig } from "../../config/load.ts";
import { type Filter, observable } from "../../guests/filters/chain.ts";
import { FilterRunners } from "../../guests/filters/runners.ts";
import type { FilterVersion } from "../../guests/filters/versions.ts";
import { FlareRunners } from "../../guests/flares/runners.ts";
import type { FlareVersion } from "../../guests/flares/versions.ts";
import type { WorkerBroker } from "../../guests/workers/protocol.ts";
import { guestKey } from "../../guests/workers/versions.ts";
import { Gateway } from "../gateway.ts";
import { OriginProxy } from "../origins/proxy.ts";
import type { PolicyStores, TallyExchange } from "../policies/policy-host.ts";
import { type PlannedPolicy, PolicyRunners } from "../policies/runners.ts";
import { type Addresses, Listeners } from "../server/listeners.ts";
import type { Statistics } from "../statistics/statistics.ts";
import { Traffic } from "../statistics/traffic.ts";

/** All that a gateway thread serves. */
export interface GatewayPlan {
  config: PlainConfig;
  flares: FlareVersion[];
  filters: FilterVersion[];
  policies: PlannedPolicy[];
  /** Each site's filters and policies, in the order that requests meet them. */
  chains: Map<string, { name: string; routes: string[] | undefined }[]>;
  /** By site, then by name. */
  secrets: Map<string, Map<string, Uint8Array>>;
  certificates: Certificate[];
}

/** The rest of the node, as a gateway thread sees it. */
export interface ThreadServices {
  place: ThreadPlace;
  log: Logger;
  broker: WorkerBroker;
  stores: PolicyStores;
  fleet: TallyExchange | undefined;
  /** Gives a request that is being tried or tested its observer. */
  observe?(request: EdgeRequest): void;
}

/** The whole path of a request, from this thread's listeners to its connections to origins. */
export class GatewayThread {
  readonly flares: FlareRunners;
  readonly filters: FilterRunners;
  readonly policies: PolicyRunners;
  private readonly traffic = new Traffic();
  private readonly proxy: OriginProxy;
  private readonly listeners: Listeners;
  private gateway: Gateway;
  private httpsPort = 443;
  /** `listen.proxy_protocol` as it was at the start. */
  private readonly proxyProtocol: boolean;

  constructor(
    private readonly services: ThreadServices,
    plan: GatewayPlan,
  ) {
    const { place, log, broker, stores, fleet } = services;
    this.flares = new FlareRunners({ log, broker, thread: place.index });
    this.filters = new FilterRunners({ log, broker, thread: place.index });
    this.policies = new PolicyRunners({ log, stores, fleet, place });
    this.proxy = new OriginProxy(log);
    this.listeners = new Listeners((request) => this.handle(request), log);
    this.proxyProtocol = plan.config.listen.proxy_protocol;
    this.gateway = this.build(plan);
  }

  /** Requests under way finish on the plan that they started with. */
  apply(plan: GatewayPlan): void {
    this.gateway = this.build(plan);
  }

  handle(request: EdgeRequest): Promise<EdgeResponse> {
    this.services.observe?.(request);
    return this.gateway.handle(request);
  }

  /** Returns the addresses that it listens on. `setting` is what the operator would change for `http`. */
  async listen(addresses: Addresses, setting: string): Promise<Addresses> {
    const bound = await this.listeners.listen(addresses, setting, this.services.place.count > 1);
    this.httpsPort = Number(bound.https?.split(":").at(-1) ?? this.httpsPort);
    return bound;
  }

  statistics(): Statistics {
    return {
      traffic: this.traffic.counts(),
      flares: new Map(this.flares.all().map(({ key, usage }) => [key, usage])),
      filters: new Map(this.filters.all().map(({ version, usage }) => [version.key, usage])),
      rejections: new Map(this.policies.all().map(({ site, name, host }) => [guestKey(site, name), host.rejections])),
    };
  }

  /** Stops accepting, lets requests under way finish, and lets go of the guests' Workers. */
  async drain(): Promise<void> {
    const closed = this.listeners.close();
    this.proxy.closeTunnels();
    await Promise.all([closed, this.flares.closeConnections()]);
    await Promise.all([this.flares.retire(), this.filters.retire()]);
  }

  close(): void {
    this.proxy.close();
  }

  private build(plan: GatewayPlan): Gateway {
    const { proxy, traffic, flares, filters, policies } = this;
    const { config } = plan;
    policies.apply(plan.policies, config.upstreams, plan.secrets);
    flares.apply(plan.flares, config.node.worker_idle_ms);
    filters.apply(plan.filters);
    const gateway = new Gateway(config, {
      proxy,
      traffic,
      log: this.services.log,
      httpsPort: () => this.httpsPort,
      runnerOf: (site, flare) => flares.get(site, flare),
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
    const sendsProxyHeader = this.proxyProtocol ? (address: string) => gateway.forwarding.trusts(address) : undefined;
    this.listeners.configure({ maxHeaderBytes: config.listen.max_header_bytes, sendsProxyHeader }, plan.certificates);
    return gateway;
  }
}
