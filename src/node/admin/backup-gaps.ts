import { Keyring } from "../../fleet/catalog/keyring.ts";
import { ModuleStore } from "../../fleet/catalog/module-store.ts";
import { type Catalog, currentVersion } from "../../fleet/catalog/records.ts";
import { readFleetState } from "../../fleet/cluster/fleet-file.ts";
import type { Deployments } from "../serving/deployments.ts";

const MAX_GAPS = 20;

/** Reads a snapshot as a restored node would. A node serves from memory, so it may not miss a file that it has lost. */
export async function findGaps(folder: string, catalog: Catalog, { base, services }: Deployments): Promise<string[]> {
  const gaps: string[] = [];
  if (services.cluster && !(await readFleetState(folder).catch(() => undefined)))
    gaps.push("fleet.json is gone or damaged; the node would have to join its fleet again");
  const modules = new ModuleStore(folder);
  const checked = new Map<string, boolean>();
  for (const deployment of catalog.deployments.values()) {
    const { sha256 } = currentVersion(deployment);
    if (!checked.has(sha256)) checked.set(sha256, await modules.isIntact(sha256));
    if (!checked.get(sha256))
      gaps.push(`the module of ${deployment.name} on ${deployment.domain} is missing or damaged; deploy it again`);
  }
  const keyring = await Keyring.open(folder, base.secretKey);
  for (const secret of catalog.secrets.values()) {
    if (!keyring.unseal(secret))
      gaps.push(`keyring.json and the node's secret key do not open the secret ${secret.name} of ${secret.domain}`);
  }
  return gaps.length > MAX_GAPS ? [...gaps.slice(0, MAX_GAPS), `and ${gaps.length - MAX_GAPS} more`] : gaps;
}
