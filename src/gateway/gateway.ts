import { hostOf } from "../base/http/authority.ts";
import { discardBody } from "../base/http/body.ts";
import { EDGE_ERRORS, EdgeError } from "../base/http/edge-error.ts";
import { getHeader, type HeaderList } from "../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, failureResponse, type Next } from "../base/http/message.ts";
import { normalisePath } from "../base/http/path.ts";
import type { LogFields, Logger } from "../base/telemetry/log.ts";
import { steadyNow } from "../base/threads/steady-clock.ts";
import type { OriginChoice, PlainConfig, RouteConfig, SiteConfig } from "../config/load.ts";
import { chain, type Filter } from "../guests/filters/chain.ts";
import type { FlareRunner } from "../guests/flares/runner.ts";
import { requestHead, serveFlare } from "./flares/flare-request.ts";
import { type Origin, originOf } from "./origins/origin.ts";
import type { OriginProxy } from "./origins/proxy.ts";
import { Forwarding } from "./routing/forwarding.ts";
import { HostTable, RouteTable } from "./routing/router.ts";
import type { SiteTraffic, Traffic } from "./statistics/traffic.ts";

const MAX_REMEMBERED_HOSTS = 256;

type Refusal = ConstructorParameters<typeof EdgeError>;
const NO_ROUTE: Refusal = ["no-route", "no route takes the request, and the site has no origin"];
const NO_ORIGIN: Refusal = ["no-origin", "neither the route nor its site has an origin"];

/** What is known of a request beside itself. */
interface Visit {
  sentPath: string;
  annotations: (() => LogFields)[] | undefined;
}

type Handler = (request: EdgeRequest, visit: Visit) => Promise<EdgeResponse>;

interface Route extends RouteConfig {
  serve: Handler;
}

interface Site {
  config: SiteConfig;
  routes: RouteTable<Route>;
  /** For requests that no route takes. */
  fallback: Handler;
  traffic: SiteTraffic;
}

/** What a gateway uses but does not own, because it outlives a reload. */
export interface GatewayServices {
  proxy: OriginProxy;
  traffic: Traffic;
  runnerOf(site: string, flare: string): FlareRunner;
  /** In the order in which a request meets them. */
  filtersOf(site: string, route: string | undefined): Filter[];
  /** The port of the HTTPS listener. */
  httpsPort(): number;
  log: Logger;
}

/** One configuration, ready to serve. It never changes: a reload builds the next. */
export class Gateway {
  private readonly sites: HostTable<Site>;
  /** By `Host` as it was sent, which spares most requests the parsing and the search through wildcards. */
  private readonly siteOfAuthority = new Map<string, Site>();
  readonly forwarding: Forwarding;
  private readonly logsAccess: boolean;

  constructor(
    config: PlainConfig,
    private readonly services: GatewayServices,
  ) {
    this.forwarding = new Forwarding(config.listen.trusted_proxies);
    this.logsAccess = config.log.access;
    services.traffic.keepOnly(config.sites.map(({ name }) => name));
    const sites = config.sites.map((site) => this.buildSite(site));
    this.sites = new HostTable(sites.flatMap((site) => site.config.domains.map((domain) => [domain, site] as const)));
  }

  async handle(request: EdgeRequest): Promise<EdgeResponse> {
    const { log, traffic } = this.services;
    const startedAt = steadyNow();
    let site: Site | undefined;
    let route: Route | undefined;
    let response: EdgeResponse;
    const visit: Visit = { sentPath: request.path, annotations: undefined };
    try {
      site = this.findSite(request);
      const path = normalisePath(request.path, site.config.merge_slashes);
      if (path === undefined) throw new EdgeError("bad-request", "decoding the path would make a new escape");
      request.path = path;
      route = site.routes.find(request.method, path);
      request.observer?.routed(site.config.name, route && (route.name ?? route.path));
      response = this.redirectToHttps(request, site) ?? (await (route?.serve ?? site.fallback)(request, visit));
    } catch (error) {
      response = failureResponse(error);
    }
    // RFC 9110 section 15.3.6.
    if (response.status === 205) {
      discardBody(response.body);
      response.body = undefined;
    }
    if (response.body && "stream" in response.body) response.body.stallMs = site?.config.origin_timeouts.idle_ms;
    const code = response.failure?.code;
    if (code) {
      const fields = { error: code, ...describe(request, site, route) };
      log.throttled(code, EDGE_ERRORS[code][0] >= 500 ? "error" : "info", `${response.failure?.message}`, fields);
    }
    if (getHeader(response.headers, "x-request-id") === undefined) response.headers.push("x-request-id", request.id);
    const ms = traffic.record(site?.traffic ?? traffic.of(""), startedAt, response.status, code);
    const { annotations } = visit;
    if (!this.logsAccess && !annotations) return response;
    const fields = {
      ...describe(request, site, route),
      status: response.status,
      ms: Math.round(ms * 10) / 10,
      client: this.forwarding.clientOf(request),
      error: code,
    };
    const write = (): void => log.info("request", Object.assign(fields, ...(annotations ?? []).map((read) => read())));
    if (annotations && !response.upgrade) request.client.onEnd(write);
    else write();
    return response;
  }

  private findSite({ authority }: EdgeRequest): Site {
    const known = this.siteOfAuthority.get(authority);
    if (known) return known;
    const host = hostOf(authority);
    if (host === undefined || (host === "" && authority !== "")) {
      throw new EdgeError("bad-request", "the Host header is malformed or repeated");
    }
    const site = this.sites.find(host);
    if (!site) throw new EdgeError("no-site", "no site lists this host in its domains");
    if (this.siteOfAuthority.size >= MAX_REMEMBERED_HOSTS) this.siteOfAuthority.clear();
    this.siteOfAuthority.set(authority, site);
    return site;
  }

  private redirectToHttps(request: EdgeRequest, { config }: Site): EdgeResponse | undefined {
    if (!config.tls?.redirect_http || this.forwarding.schemeOf(request) === "https") return undefined;
    // A certificate authority asks for these over HTTP, and a certificate that has run out must not stand in its way.
    if (request.path.startsWith("/.well-known/acme-challenge/")) return undefined;
    const port = this.services.httpsPort();
    const location = `https://${hostOf(request.authority)}${port === 443 ? "" : `:${port}`}${request.path}${request.query}`;
    return { status: 308, headers: ["location", location], body: undefined };
  }

  private buildSite(config: SiteConfig): Site {
    const routes = config.routes.map((route): Route => {
      const origin =
        route.outage === undefined
          ? this.originHandler(config, route.origin === undefined ? config : route)
          : refuse(route.outage);
      const runner = route.flare === undefined ? undefined : this.services.runnerOf(config.name, route.flare);
      return { ...route, serve: this.filtered(config, route, runner ? this.flareHandler(runner, origin) : origin) };
    });
    const fallback = this.filtered(config, undefined, this.originHandler(config, config, NO_ROUTE));
    return { config, routes: new RouteTable(routes), fallback, traffic: this.services.traffic.of(config.name) };
  }

  private filtered(site: SiteConfig, route: RouteConfig | undefined, last: Next): Handler {
    const filters = this.services.filtersOf(site.name, route?.name);
    if (filters.length === 0) return last;
    const { forwarding } = this;
    const origin = route?.origin ?? site.origin;
    const serve = chain(filters, last);
    return (request, visit) =>
      serve(forwardedCopy(request, forwarding.headersOf(request)), {
        route: route?.name,
        origin,
        scheme: forwarding.schemeOf(request),
        client: forwarding.clientOf(request),
        trustedHeaders: forwarding.isTrusted(request) ? request.headers : [],
        mergeSlashes: site.merge_slashes,
        sentPath: visit.sentPath,
        annotate(read) {
          visit.annotations = [...(visit.annotations ?? []), read];
        },
      });
  }

  private originHandler(site: SiteConfig, chosen: OriginChoice, [code, cause]: Refusal = NO_ORIGIN): Next {
    const { origin: url, http2 = false } = chosen;
    const configured = url === undefined ? undefined : originOf(url, http2, site.preserve_host, site.origin_timeouts);
    const forward = (request: EdgeRequest, origin: Origin): Promise<EdgeResponse> =>
      this.services.proxy.forward(request, this.forwarding.headersOf(request), origin);
    return (request) => {
      const { destination, observer } = request;
      const origin = destination
        ? { ...originOf(destination.url.origin, false, true, site.origin_timeouts), lookup: destination.lookup }
        : configured;
      if (!origin) return Promise.reject(new EdgeError(code, cause));
      return observer?.pass("origin", origin.name, request, () => forward(request, origin)) ?? forward(request, origin);
    };
  }

  private flareHandler(runner: FlareRunner, origin: Next): Next {
    const upgrade: Next = async (request) => {
      const { acceptSocket } = await import("./flares/flare-socket.ts");
      return acceptSocket(request, runner, requestHead(request, runner.flare, this.forwarding));
    };
    const serve = (request: EdgeRequest, next: Next): Promise<EdgeResponse> =>
      request.websocket && runner.flare.module.handlers.websocket
        ? upgrade(request)
        : serveFlare(request, runner, this.forwarding, next);
    return (request) =>
      request.observer?.pass("flare", runner.flare.name, request, (next) => serve(request, next), origin) ??
      serve(request, origin);
  }
}

function refuse(outage: string): Next {
  return () => Promise.reject(new EdgeError("guest-unavailable", outage));
}

/** Copies a request as the listener made it. It names each field, since a spread that adds one is much slower. */
function forwardedCopy(request: EdgeRequest, headers: HeaderList): EdgeRequest {
  const { id, method, scheme, authority, path, query, body, trailers, websocket, client, observer } = request;
  return {
    id,
    method,
    scheme,
    authority,
    path,
    query,
    headers,
    body,
    trailers,
    websocket,
    client,
    observer,
    forwarded: true,
  };
}

/** Leaves out the query, which may hold a token. */
function describe({ id, method, authority, path }: EdgeRequest, site?: Site, route?: Route): LogFields {
  return {
    method,
    host: authority,
    path,
    site: site?.config.name,
    route: route?.name,
    flare: route?.flare,
    request_id: id,
  };
}
