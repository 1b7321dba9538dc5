import type { Config, SiteConfig } from "../config/load.ts";
import type { RouteConfig } from "../config/schema.ts";
import { messageOf } from "../errors.ts";
import type { FlareRunner } from "../guest/runner.ts";
import { EDGE_ERRORS, EdgeError } from "../http/edge-error.ts";
import { hostOf } from "../http/host.ts";
import { type EdgeRequest, type EdgeResponse, errorResponse } from "../http/message.ts";
import { normalisePath } from "../http/path.ts";
import type { LogFields, Logger } from "../telemetry/log.ts";
import { type Next, requestHead, serveFlare } from "./flare-request.ts";
import { Forwarding } from "./forwarding.ts";
import type { OriginProxy } from "./origin.ts";
import { HostTable, RouteTable } from "./router.ts";

interface Route extends RouteConfig {
  serve: Next;
}

interface Site {
  config: SiteConfig;
  routes: RouteTable<Route>;
  /** For requests that no route takes. */
  fallback: Next;
}

/** What a gateway uses but does not own, because it outlives a reload. */
export interface GatewayServices {
  proxy: OriginProxy;
  runnerOf(site: string, flare: string): FlareRunner;
  log: Logger;
}

/** One configuration, ready to serve. It never changes: a reload builds the next. */
export class Gateway {
  private readonly sites: HostTable<Site>;
  private readonly forwarding: Forwarding;
  private readonly logsAccess: boolean;

  constructor(
    config: Config,
    private readonly services: GatewayServices,
  ) {
    this.forwarding = new Forwarding(config.listen.trusted_proxies);
    this.logsAccess = config.log.access;
    const sites = config.sites.map((site) => this.buildSite(site));
    this.sites = new HostTable(sites.flatMap((site) => site.config.domains.map((domain) => [domain, site] as const)));
  }

  async handle(request: EdgeRequest): Promise<EdgeResponse> {
    const startedAt = this.logsAccess ? performance.now() : 0;
    let site: Site | undefined;
    let route: Route | undefined;
    let response: EdgeResponse;
    try {
      site = this.findSite(request);
      const path = normalisePath(request.path, site.config.merge_slashes);
      if (path === undefined) throw new EdgeError("bad-request", "decoding the path would make a new escape");
      request.path = path;
      route = site.routes.find(request.method, path);
      response = await (route?.serve ?? site.fallback)(request);
    } catch (error) {
      const code = error instanceof EdgeError ? error.code : "internal";
      response = errorResponse(code);
      const fields = { error: code, ...describe(request, site, route) };
      this.services.log.throttled(code, EDGE_ERRORS[code][0] >= 500 ? "error" : "info", messageOf(error), fields);
    }
    if (this.logsAccess) {
      const ms = Math.round((performance.now() - startedAt) * 10) / 10;
      const fields = { ...describe(request, site, route), status: response.status, ms, client: request.client.address };
      this.services.log.info("request", fields);
    }
    return response;
  }

  private findSite({ authority }: EdgeRequest): Site {
    const host = hostOf(authority);
    if (host === undefined) throw new EdgeError("bad-request", "the Host header is malformed or repeated");
    const site = this.sites.find(host);
    if (!site) throw new EdgeError("no-site", "no site lists this host in its domains");
    return site;
  }

  private buildSite(config: SiteConfig): Site {
    const routes = config.routes.map((route): Route => {
      const origin = this.originHandler(config, route.origin ?? config.origin);
      const runner = route.flare === undefined ? undefined : this.services.runnerOf(config.name, route.flare);
      return { ...route, serve: runner ? this.flareHandler(runner, origin) : origin };
    });
    const fallback: Next = config.origin
      ? this.originHandler(config, config.origin)
      : () => Promise.reject(new EdgeError("no-route", "no route takes the request, and the site has no origin"));
    return { config, routes: new RouteTable(routes), fallback };
  }

  private originHandler(site: SiteConfig, url: string | undefined): Next {
    if (url === undefined) {
      return () => Promise.reject(new EdgeError("no-origin", "neither the route nor its site has an origin"));
    }
    const origin = { url: new URL(url), preserveHost: site.preserve_host, timeouts: site.origin_timeouts };
    return (request) => this.services.proxy.forward(request, this.forwarding.headersOf(request), origin);
  }

  private flareHandler(runner: FlareRunner, origin: Next): Next {
    const upgrade: Next = async (request) => {
      const { acceptSocket } = await import("./flare-socket.ts");
      return acceptSocket(request, runner, requestHead(request, runner.flare, this.forwarding));
    };
    return (request) =>
      request.websocket && runner.flare.module.handlers.websocket
        ? upgrade(request)
        : serveFlare(request, runner, this.forwarding, origin);
  }
}

/** Leaves out the query, which may hold a token. */
function describe({ method, authority, path }: EdgeRequest, site?: Site, route?: Route): LogFields {
  return { method, host: authority, path, site: site?.config.name, route: route?.name, flare: route?.flare };
}
