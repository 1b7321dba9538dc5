import type { FlareConfig } from "../../config/guest-schema.ts";
import type { SiteConfig } from "../../config/load.ts";
import { parseVersionName } from "../../config/secret-versions.ts";
import type { Grants } from "../../guests/capabilities/guest.ts";

const ownPorts = new Uint16Array(new SharedArrayBuffer(2 * Uint16Array.BYTES_PER_ELEMENT));

/** Keeps every guest from the port of one of the node's own listeners. */
export function shield(listener: "admin" | "cluster", address: string | null | undefined): void {
  ownPorts[listener === "admin" ? 0 : 1] = Number(address?.split(":").at(-1) ?? 0);
}

export function grantsOf(site: SiteConfig, flare: FlareConfig, secrets: Map<string, Uint8Array>): Grants {
  const { module: _module, sha256: _sha256, websocket: _websocket, ...granted } = flare;
  const allowed = allowedSecrets(flare.allowed_secrets, secrets);
  return { ...granted, site: site.name, ownPorts, spark: site.spark, plasma: site.plasma, secrets: allowed };
}

export function allowedSecrets(names: string[], secrets: Map<string, Uint8Array>): Map<string, Uint8Array> {
  return new Map([...secrets].filter(([name]) => names.includes(parseVersionName(name).name)));
}
