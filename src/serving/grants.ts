import type { Grants } from "../capabilities/guest.ts";
import type { SiteConfig } from "../config/load.ts";
import type { FlareConfig } from "../config/schema.ts";
import { parseVersionName } from "../config/secret-versions.ts";

export function grantsOf(site: SiteConfig, flare: FlareConfig, secrets: Map<string, Uint8Array>): Grants {
  const { module: _module, sha256: _sha256, websocket: _websocket, ...granted } = flare;
  const allowed = allowedSecrets(flare.allowed_secrets, secrets);
  return { ...granted, site: site.name, spark: site.spark, plasma: site.plasma, secrets: allowed };
}

export function allowedSecrets(names: string[], secrets: Map<string, Uint8Array>): Map<string, Uint8Array> {
  return new Map([...secrets].filter(([name]) => names.includes(parseVersionName(name).name)));
}
