import { resolve } from "node:path";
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
}

/** Opens no port and changes nothing. Throws one error that lists every mistake. */
export async function makePlan(config: Config): Promise<Plan> {
  const { problems, folder } = config;
  const modules = new ModuleCache(folder);
  const flares: Flare[] = [];
  for (const [index, site] of config.sites.entries()) {
    const secrets = new Map<string, Uint8Array>();
    for (const [name, source] of Object.entries(site.secrets)) {
      const secret = await problems.attempt(["sites", index, "secrets", name], () => readSecret(source, folder));
      if (secret) secrets.set(name, secret);
    }
    for (const [name, flare] of Object.entries(site.flares)) {
      const module = await problems.attempt(["sites", index, "flares", name, "module"], () => modules.load(flare));
      if (module) flares.push({ name, module, grants: grantsOf(site, flare, secrets) });
    }
  }
  problems.throwIfAny();
  return { config, flares };
}

function grantsOf(site: SiteConfig, flare: FlareConfig, secrets: Map<string, Uint8Array>): Flare["grants"] {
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
