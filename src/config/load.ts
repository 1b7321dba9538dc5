import { existsSync } from "node:fs";
import { homedir, hostname } from "node:os";
import { dirname, join, resolve } from "node:path";
import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { asciiDomain, hostOf } from "../base/http/authority.ts";
import { configuredPath } from "../base/http/path.ts";
import { usableCores } from "../base/platform/cores.ts";
import { readTextFile } from "./files.ts";
import { Problems } from "./problems.ts";
import { type ConfigFile, configSchema, MAX_THREADS, type RouteEntry, type SiteEntry } from "./schema.ts";
import { nearest } from "./suggest.ts";
import { type KeyPath, parseYaml } from "./yaml.ts";

const MAX_CONFIG_BYTES = 8 * 1024 * 1024;
const DEFAULT_PATHS = ["node.yaml", "/etc/edged/node.yaml"];

/** The origin of a site or a route, in whichever form it was written. */
export interface OriginChoice {
  origin?: string | undefined;
  http2?: boolean;
}

export interface RouteConfig extends Omit<RouteEntry, "origin">, OriginChoice {
  /** Never in the file: it says why a deployed flare's route has no flare. */
  outage?: string;
}

export interface SiteConfig extends Omit<SiteEntry, "origin" | "routes">, OriginChoice {
  name: string;
  routes: RouteConfig[];
}

/** A valid configuration: names filled in, `data_dir` absolute, domains, paths and methods in canonical form. */
export interface Config extends Omit<ConfigFile, "sites"> {
  listen: ConfigFile["listen"] & { threads: number };
  node: ConfigFile["node"] & { name: string };
  sites: SiteConfig[];
  /** Where relative paths start. */
  folder: string;
  /** Where transpiled components are kept, for a node whose data directory does not last. */
  componentCache?: string;
  /** For the checks that follow, which read the files that the configuration names. */
  problems: Problems;
}

/** A configuration as plain data, which other threads can be sent. */
export type PlainConfig = Omit<Config, "problems">;

export function userComponentCache(): string {
  return join(process.env.XDG_CACHE_HOME || join(homedir(), ".cache"), "edged", "components");
}

export function findConfig(option: string | undefined): string {
  const path = option ?? (process.env.EDGED_CONFIG || DEFAULT_PATHS.find((candidate) => existsSync(candidate)));
  if (path !== undefined) return path;
  throw new UsageError(
    `found neither ${DEFAULT_PATHS.join(" nor ")}; write one with "edged init", or name one with --config`,
  );
}

export async function loadConfig(path: string): Promise<Config> {
  const file = parseYaml(await readTextFile(path, MAX_CONFIG_BYTES), path);
  if (file.value === null) throw new UsageError(`${path} is empty; "edged init" writes one to start from`);
  return validateConfig(file.value, dirname(resolve(path)), Problems.in(file));
}

/** Where a running node keeps its files. Mistakes elsewhere in the file must not keep a command from its node. */
export async function locateNode(path: string): Promise<{ directory: string; admin: string }> {
  const file = parseYaml(await readTextFile(path, MAX_CONFIG_BYTES), path);
  const { node, admin } = (file.value ?? {}) as { node?: { data_dir?: unknown }; admin?: { listen?: unknown } };
  const essentials = Problems.in(file).validate(configSchema, {
    node: { data_dir: node?.data_dir },
    admin: { listen: admin?.listen },
  });
  return { directory: resolve(dirname(path), essentials.node.data_dir), admin: essentials.admin.listen };
}

export function validateConfig(input: unknown, folder: string, problems: Problems): Config {
  const file = problems.validate(configSchema, input);
  const sites = file.sites.map(canonicalSite);
  checkSites(sites, problems);
  checkAddresses(file, problems);
  const node = { ...file.node, name: file.node.name ?? hostname(), data_dir: resolve(folder, file.node.data_dir) };
  const { threads } = file.listen;
  // The other half of the cores is for guests, the stores and the kernel's share of the network.
  const automatic = (): number => Math.min(Math.max(1, Math.floor(usableCores() / 2)), MAX_THREADS);
  const listen = { ...file.listen, threads: threads === "auto" ? automatic() : threads };
  problems.throwIfAny();
  return { ...file, node, listen, sites, folder, problems };
}

export function canonicalDomain(domain: string): string {
  return asciiDomain(domain).replace(/[^*]+/, (host) =>
    host.includes(":") && !host.startsWith("[") ? host : (hostOf(host) ?? host),
  );
}

function originChoice({ origin }: Pick<SiteEntry, "origin">): OriginChoice & { origin: string | undefined } {
  return typeof origin === "object" ? { origin: origin.servers[0], http2: origin.http2 } : { origin };
}

export function canonicalSite(site: SiteEntry): SiteConfig {
  const domains = site.domains.map(canonicalDomain);
  const routes = site.routes.map((route) => ({
    ...route,
    ...originChoice(route),
    path: configuredPath(route.path, site.merge_slashes),
    methods: route.methods?.map((method) => method.toUpperCase()),
  }));
  return { ...site, ...originChoice(site), name: site.name ?? (domains[0] as string), domains, routes };
}

/** Returns a function that reports each key that it is given a second time. */
function onlyOnce(problems: Problems, complaint: (key: string) => string): (key: string, path: KeyPath) => void {
  const seen = new Set<string>();
  return (key, path) => {
    if (seen.has(key)) problems.error(path, complaint(key));
    seen.add(key);
  };
}

function checkAddresses({ listen, admin, cluster, sites }: ConfigFile, problems: Problems): void {
  const claim = onlyOnce(problems, (address) => `another listener has ${address} too; give each its own port`);
  const listeners = {
    "listen.http": listen.http,
    "listen.https": listen.https,
    "admin.listen": admin.listen,
    "cluster.listen": cluster?.listen,
  };
  for (const [setting, address] of Object.entries(listeners)) {
    if (address !== undefined && !address.endsWith(":0")) claim(address, setting.split("."));
  }
  const secured = sites.findIndex(({ tls }) => tls);
  if (secured >= 0 && listen.https === undefined)
    problems.error(["sites", secured, "tls"], "needs listen.https, such as 0.0.0.0:443");
  if (secured < 0 && listen.https !== undefined)
    problems.warn(["listen", "https"], "no site has tls, so no handshake can succeed");
  if (listen.proxy_protocol && listen.trusted_proxies.length === 0)
    problems.error(["listen", "proxy_protocol"], "needs listen.trusted_proxies, the addresses that send the header");
  if (cluster && cluster.advertise === undefined && /^(0\.0\.0\.0|\[::\])?:/.test(cluster.listen)) {
    problems.warn(["cluster"], "without advertise, this node can dial other nodes but they cannot dial it");
  }
}

function checkSites(sites: SiteConfig[], problems: Problems): void {
  const claimName = onlyOnce(problems, (name) => `an earlier site is named "${name}" too; give each its own name`);
  const claimDomain = onlyOnce(problems, (domain) => `"${domain}" is listed earlier; a domain belongs to one site`);
  sites.forEach((site, index) => {
    const at = ["sites", index];
    claimName(site.name, [...at, "name"]);
    for (const [position, domain] of site.domains.entries()) claimDomain(domain, [...at, "domains", position]);
    checkRoutes(site, at, problems);
    const routed = new Set(site.routes.map((route) => route.flare));
    for (const [name, flare] of Object.entries(site.flares)) {
      if (!routed.has(name)) problems.warn([...at, "flares", name], "no route names this flare, so it never runs");
      for (const secret of flare.allowed_secrets.filter((allowed) => !Object.hasOwn(site.secrets, allowed))) {
        problems.warn(
          [...at, "flares", name, "allowed_secrets"],
          `the file gives the site no secret "${secret}", so it must be deployed`,
        );
      }
    }
  });
}

function checkRoutes(site: SiteConfig, sitePath: KeyPath, problems: Problems): void {
  const claimName = onlyOnce(problems, (name) => `an earlier route is named "${name}" too; give each its own name`);
  const claimPath = onlyOnce(problems, (taken) => `an earlier route already takes ${taken}; remove one of the two`);
  site.routes.forEach((route, index) => {
    const at = [...sitePath, "routes", index];
    if (route.name !== undefined) claimName(route.name, [...at, "name"]);
    for (const method of new Set(route.methods ?? [""])) claimPath(`${method} ${route.path}`.trim(), [...at, "path"]);
    if (route.flare !== undefined && !Object.hasOwn(site.flares, route.flare)) {
      const suggestion = nearest(route.flare, Object.keys(site.flares));
      const remedy = suggestion === undefined ? "declare it under flares" : `the nearest is "${suggestion}"`;
      problems.error([...at, "flare"], `the site has no flare "${route.flare}"; ${remedy}`);
    }
  });
}
