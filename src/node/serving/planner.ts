import type { Config } from "../../config/load.ts";
import { versionName } from "../../config/secret-versions.ts";
import { readSecret, warningAbout } from "../../config/secrets.ts";
import type { WasmFilter } from "../../guests/filters/protocol.ts";
import { ModuleLoader } from "../../guests/sources/loader.ts";
import { grantsOf } from "./grants.ts";
import type { Plan } from "./plan.ts";
import { addFilters } from "./site-filters.ts";

const MIN_SECRET_KEY_BYTES = 16;

/** Opens no port and changes nothing. Throws one error that lists every mistake. `offline` pulls no module. */
export async function makePlan(config: Config, offline = false): Promise<Plan> {
  const { problems, folder } = config;
  const modules = new ModuleLoader(config, offline);
  const plan: Plan = {
    config,
    flares: [],
    filters: new Map(),
    policies: [],
    chains: new Map(),
    modules,
    secrets: new Map(),
    certificates: [],
    secretKey: await readSecretKey(config),
  };
  for (const [index, site] of config.sites.entries()) {
    const certificate = await problems.attempt(["sites", index, "tls"], async () => {
      return site.tls && (await import("../../config/certificates.ts")).readCertificate(site, site.tls, folder);
    });
    if (certificate) plan.certificates.push(certificate);
    for (const warning of certificate?.warnings ?? []) problems.warn(["sites", index, "tls"], warning);
    const secrets = new Map<string, Uint8Array>();
    plan.secrets.set(site.name, secrets);
    for (const [name, source] of Object.entries(site.secrets)) {
      const { versions = [], ...undated } = source;
      for (const version of Object.keys(undated).length > 0
        ? [{ ...undated, effective_at: 0 }, ...versions]
        : versions) {
        const at = ["sites", index, "secrets", name];
        const key = versionName(name, version.effective_at);
        if (secrets.has(key)) problems.error(at, `two versions take effect at ${version.effective_at}; remove one`);
        const secret = await problems.attempt(at, () => readSecret(version, folder));
        if (!secret) continue;
        secrets.set(key, secret);
        const warning = warningAbout(secret);
        if (warning) problems.warn(at, warning);
      }
    }
    for (const [name, flare] of Object.entries(site.flares)) {
      const at = ["sites", index, "flares", name, "module"];
      const found = await problems.attempt(at, () => modules.load(flare, "flare", (text) => problems.warn(at, text)));
      if (found) plan.flares.push({ name, module: found.module, grants: grantsOf(site, flare, secrets) });
    }
    await addFilters(plan, site, ["sites", index]);
  }
  problems.throwIfAny();
  return plan;
}

/** Throws one error that names each filter that does not start, with what it logged. */
export async function startFilters(
  { config: { problems }, filters }: Plan,
  start: (filter: WasmFilter) => Promise<string | undefined>,
): Promise<void> {
  const refusals = await Promise.all(Array.from(filters.keys(), (filter) => start(filter)));
  for (const [index, [{ settings }, path]] of [...filters].entries()) {
    if (refusals[index] !== undefined)
      problems.error(path, `the filter ${settings.name} does not start: ${refusals[index]}`);
  }
  problems.throwIfAny();
}

async function readSecretKey({
  node: { secret_key: source },
  problems,
  folder,
}: Config): Promise<Uint8Array | undefined> {
  const path = ["node", "secret_key"];
  const key = source && (await problems.attempt(path, () => readSecret(source, folder)));
  if (key && key.length < MIN_SECRET_KEY_BYTES)
    problems.error(path, 'is too short; "openssl rand -base64 32" makes one');
  return key;
}
