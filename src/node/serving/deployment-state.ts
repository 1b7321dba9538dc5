import type { Logger } from "../../base/telemetry/log.ts";
import type { Catalog } from "../../fleet/catalog/records.ts";
import type { Loaded, Outage } from "./compose.ts";

/** What a node has made of a catalog, by each deployment's key. */
export interface DeploymentState {
  catalog: Catalog;
  loaded: Map<string, Loaded>;
  outages: Map<string, Outage>;
  notes: Map<string, string[]>;
}

/** Waiting for a module or a key is routine, except at the start, when they should be on the disk. */
export function logChanges(log: Logger, before: DeploymentState, after: DeploymentState, hasStarted: boolean): void {
  for (const [key, { domain, name: flare }] of after.catalog.deployments) {
    const version = after.loaded.get(key)?.version;
    if (version && version.deployed !== before.loaded.get(key)?.version.deployed)
      log.info("switched to a deployed version", { domain, flare, version: version.number });
    const cause = after.outages.get(key)?.cause;
    if (cause !== undefined && !before.outages.has(key))
      log.warn("a deployed flare is not loaded, so its routes get 503", { domain, flare, cause });
    for (const note of after.notes.get(key) ?? []) {
      if (note === cause || before.notes.get(key)?.includes(note)) continue;
      log.write(hasStarted && note.startsWith("waiting") ? "debug" : "warn", note, { domain, flare });
    }
  }
  for (const [key, { domain, name: flare }] of before.catalog.deployments) {
    if (!after.catalog.deployments.has(key)) log.info("a flare was undeployed", { domain, flare });
  }
}
