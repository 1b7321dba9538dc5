import { comparablePath } from "../../base/http/path.ts";

/** Finds a site by host: an exact name, then the longest wildcard, then `*`. */
export class HostTable<Site> {
  private readonly sites: Map<string, Site>;

  constructor(entries: Iterable<readonly [domain: string, site: Site]>) {
    this.sites = new Map(entries);
  }

  find(host: string): Site | undefined {
    let site = this.sites.get(host);
    for (let dot = host.indexOf(".", 1); site === undefined && dot >= 0; dot = host.indexOf(".", dot + 1)) {
      site = this.sites.get(`*${host.slice(dot)}`);
    }
    return site ?? this.sites.get("*");
  }
}

export interface RoutePattern {
  path: string;
  methods?: readonly string[] | undefined;
}

/** Finds a route by path: an exact one, then the longest prefix. The time taken does not grow with their number. */
export class RouteTable<Route extends RoutePattern> {
  private readonly exact: Map<string, Route[]>;
  private readonly prefixes: Map<string, Route[]>;
  /** Of the prefixes, longest first. */
  private readonly lengths: number[];

  constructor(routes: readonly Route[]) {
    const exact = routes.filter(({ path }) => !path.endsWith("*"));
    const prefixes = routes.filter(({ path }) => path.endsWith("*"));
    this.exact = Map.groupBy(exact, ({ path }) => path);
    this.prefixes = Map.groupBy(prefixes, ({ path }) => path.slice(0, -1));
    this.lengths = [...new Set(prefixes.map(({ path }) => path.length - 1))].sort((a, b) => b - a);
  }

  find(method: string, normalisedPath: string): Route | undefined {
    const path = comparablePath(normalisedPath);
    let route = byMethod(this.exact.get(path), method);
    for (const length of this.lengths) {
      if (route) break;
      // `/a/*` also takes `/a`.
      if (length === path.length + 1) route = byMethod(this.prefixes.get(`${path}/`), method);
      else if (length <= path.length) route = byMethod(this.prefixes.get(path.slice(0, length)), method);
    }
    return route;
  }
}

/** A route that names the method beats one that takes all, and GET brings HEAD with it. */
function byMethod<Route extends RoutePattern>(routes: Route[] | undefined, method: string): Route | undefined {
  if (!routes) return undefined;
  return (
    routes.find(({ methods }) => methods?.includes(method)) ??
    (method === "HEAD" ? routes.find(({ methods }) => methods?.includes("GET")) : undefined) ??
    routes.find(({ methods }) => methods === undefined)
  );
}
