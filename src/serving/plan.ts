import { resolve } from "node:path";
import type { Certificate } from "../config/certificates.ts";
import type { Config, SiteConfig } from "../config/load.ts";
import type { FlareConfig } from "../config/schema.ts";
import { readSecret } from "../config/secrets.ts";
import { UsageError } from "../errors.ts";
import { type GuestModule, loadModule } from "../guest/module.ts";
import type { Flare } from "../guest/protocol.ts";

/** A configuration with everything that it names read and checked. Serving it cannot fail for a mistake in it. */
export interface Plan {
  config: Config;
  flares: Flare[];
  /** By site, then by name. */
  secrets: Map<string, Map<string, Uint8Array>>;
  certificates: Certificate[];
  /** `node.secret_key`. */
  secretKey: Uint8Array | undefined;
}

const MIN_SECRET_KEY_BYTES = 16;

/** Opens no port and changes nothing. Throws one error that lists every mistake. */
export async function makePlan(config: Config): Promise<Plan> {
  const { problems, folder } = config;
  const modules = new ModuleCache(folder);
  const plan: Plan = {
    config,
    flares: [],
    secrets: new Map(),
    certificates: [],
    secretKey: await readSecretKey(config),
  };
  for (const [index, site] of config.sites.entries()) {
    const certificate = await problems.attempt(["sites", index, "tls"], async () => {
      return site.tls && (await import("../config/certificates.ts")).readCertificate(site, site.tls, folder);
    });
    if (certificate) plan.certificates.push(certificate);
    for (const warning of certificate?.warnings ?? []) problems.warn(["sites", index, "tls"], warning);
    const secrets = new Map<string, Uint8Array>();
    plan.secrets.set(site.name, secrets);
    for (const [name, source] of Object.entries(site.secrets)) {
      const secret = await problems.attempt(["sites", index, "secrets", name], () => readSecret(source, folder));
      if (secret) secrets.set(name, secret);
    }
    for (const [name, flare] of Object.entries(site.flares)) {
      const module = await problems.attempt(["sites", index, "flares", name, "module"], () => modules.load(flare));
      if (module) plan.flares.push({ name, module, grants: grantsOf(site, flare, secrets) });
    }
  }
  problems.throwIfAny();
  return plan;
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

export function grantsOf(site: SiteConfig, flare: FlareConfig, secrets: Map<string, Uint8Array>): Flare["grants"] {
  const { module: _module, sha256: _sha256, websocket: _websocket, ...granted } = flare;
  const allowed = new Map([...secrets].filter(([name]) => flare.allowed_secrets.includes(name)));
  return { ...granted, site: site.name, spark: site.spark, plasma: site.plasma, secrets: allowed };
}

/** Flares that name the same file and memory limit share one module. */
class ModuleCache {
  private readonly modules = new Map<string, Promise<GuestModule>>();

  constructor(private readonly folder: string) {}

  async load({ module: source, sha256, limits }: FlareConfig): Promise<GuestModule> {
    if (/^[a-z]+:\/\//.test(source)) throw new UsageError("a module cannot be a URL; download it and give its path");
    const path = resolve(this.folder, source);
    const key = `${limits.memory_mb}:${path}`;
    const loading = this.modules.get(key) ?? loadModule(path, limits.memory_mb);
    this.modules.set(key, loading);
    const module = await loading;
    if (sha256 === undefined || sha256.toLowerCase() === module.sha256) return module;
    throw new UsageError(`${path} has the SHA-256 ${module.sha256}, not the one in sha256; check which file is meant`);
  }
}
