/** Makes the configuration of the node that a scenario runs against. */
import process from "node:process";
import { UsageError } from "../../base/errors.ts";
import { exampleHost, hostOf } from "../../base/http/authority.ts";
import { BUILT_IN_ORIGIN } from "../../base/http/mock-routing.ts";
import { type Config, loadConfig, type SiteConfig, userComponentCache, validateConfig } from "../../config/load.ts";
import { Problems } from "../../config/problems.ts";
import { HostTable } from "../../gateway/routing/router.ts";
import { ModuleLoader } from "../../guests/sources/loader.ts";
import { flareNameOf } from "../flare-name.ts";
import type { Scenario } from "./scenario.ts";

export interface Subject {
  config: Config;
  /** The one that is seeded. */
  site: SiteConfig;
  host: string;
}

export function usesBuiltInOrigin({ origin, config }: Scenario): boolean {
  return origin === undefined ? config === undefined : origin === "built-in" || origin === BUILT_IN_ORIGIN;
}

function secretsOf({ secrets }: Scenario): SiteConfig["secrets"] {
  return Object.fromEntries(
    Object.entries(secrets).map(([name, given]) => [
      name,
      typeof given === "string" ? { value: given } : { versions: given },
    ]),
  );
}

/** With every grant, unless `settings` says otherwise. */
async function aroundModule(scenario: Scenario, module: string, dataDir: string): Promise<Config> {
  const { settings, fixture, place } = scenario;
  const problems = new Problems(([first, , kind, name, ...rest]) => {
    const isSetting = first === "sites" && (kind === "flares" || kind === "filters");
    if (!isSetting) return place([kind ?? first ?? "", name].filter((step) => step !== undefined));
    return place(rest.length === 0 || rest[0] === "module" ? [fixture ? "wasm" : "module"] : ["settings", ...rest]);
  });
  const configure = (site: object): Config => ({
    ...validateConfig(
      {
        node: { data_dir: dataDir },
        listen: { trusted_proxies: fixture && ["127.0.0.1"] },
        sites: [{ domains: ["*"], ...site }],
      },
      process.cwd(),
      problems,
    ),
    componentCache: userComponentCache(),
  });
  const role = await new ModuleLoader(configure({}), false)
    .roleOf(module)
    .catch((error) =>
      Promise.reject(
        error instanceof UsageError
          ? new UsageError(`${place([fixture ? "wasm" : "module"])}: ${error.message}`)
          : error,
      ),
    );
  const name = flareNameOf(module);
  const guest = {
    ...{ module, writes_spark_kv: true, writes_plasma_kv: true, requires_body: true, requires_raw_auth: true },
    ...{ allowed_secrets: Object.keys(scenario.secrets), allowed_kv_stores: Object.keys(scenario.kv) },
    ...(role === "filter" && { name, ...(fixture && { dialect: "fastedge", properties: fixture.properties }) }),
    ...settings,
  };
  const parts =
    role === "filter" ? { filters: [guest] } : { flares: { [name]: guest }, routes: [{ path: "/*", flare: name }] };
  return configure({
    ...parts,
    secrets: secretsOf(scenario),
    origin: usesBuiltInOrigin(scenario) ? BUILT_IN_ORIGIN : scenario.origin,
  });
}

export async function subjectOf(scenario: Scenario, dataDir: string): Promise<Subject> {
  const { module, config: path, place, fixture } = scenario;
  if (path !== undefined && Object.keys(scenario.settings).length > 0)
    throw new UsageError(`${place(["settings"])}: goes with module, not with config`);
  const config =
    module === undefined ? path && (await loadConfig(path)) : await aroundModule(scenario, module, dataDir);
  if (!config)
    throw new UsageError(
      `${place([])}: names nothing to test; add ${fixture ? "wasm.path" : "module or config"}, or give --module`,
    );
  const host = scenario.host ?? exampleHost(config.sites[0]?.domains[0]);
  const site = new HostTable(config.sites.flatMap((one) => one.domains.map((domain) => [domain, one] as const))).find(
    hostOf(host) ?? "",
  );
  if (!site) throw new UsageError(`${place(["host"])}: no site has the domain ${host}`);
  Object.assign(site.secrets, secretsOf(scenario));
  for (const guest of [...Object.values(site.flares), ...site.filters]) guest.env = { ...guest.env, ...scenario.env };
  if (path !== undefined && scenario.origin !== undefined) {
    if (!usesBuiltInOrigin(scenario))
      throw new UsageError(`${place(["origin"])}: beside config it can only be built-in; use mocks for other answers`);
    site.origin = BUILT_IN_ORIGIN;
  }
  for (const one of config.sites) one.tls = undefined;
  return {
    site,
    host,
    // Nothing of the real node is touched: not its ports, its data or its fleet.
    config: {
      ...config,
      node: { ...config.node, data_dir: dataDir, secret_key: undefined, drain_ms: 1000 },
      // Only the main thread records a request's way.
      listen: {
        ...config.listen,
        http: `127.0.0.1:${fixture?.port ?? 0}`,
        https: undefined,
        threads: 1,
        proxy_protocol: false,
      },
      admin: { listen: "127.0.0.1:0" },
      cluster: undefined,
      log: { ...config.log, level: "debug" },
      componentCache: userComponentCache(),
    },
  };
}
