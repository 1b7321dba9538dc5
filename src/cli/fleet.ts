import { UsageError } from "../base/errors.ts";
import { type Config, findConfig, loadConfig } from "../config/load.ts";
import { readFleetState, writeFleetState } from "../fleet/cluster/fleet-file.ts";
import { advertisedAddress, clusterSettings } from "../fleet/cluster/settings.ts";
import { decodeToken } from "../fleet/cluster/token.ts";
import { MAX_INVITATION_MS } from "../node/admin/api.ts";
import { claimDataDirectory, DirectoryLockedError } from "../stores/data-directory.ts";
import { AdminClient, type NodeOptions, type ReportOptions } from "./admin-client.ts";
import { parseDuration } from "./duration.ts";
import { print, printJson, tell } from "./terminal.ts";

export async function token(options: ReportOptions & { ttl: string }): Promise<void> {
  const ttl_ms = parseDuration(options.ttl, "--ttl");
  if (ttl_ms < 1 || ttl_ms > MAX_INVITATION_MS) throw new UsageError("--ttl must be more than zero and at most 30d");
  const invitation = await (await AdminClient.find(options)).call("invite", { ttl_ms });
  return options.json ? printJson(invitation) : print(invitation.token);
}

export async function join(invitation: string, options: NodeOptions): Promise<void> {
  decodeToken(invitation);
  const config = options.admin === undefined ? await loadConfig(findConfig(options.config)) : undefined;
  if (config && (await joinWhileStopped(invitation, config))) {
    return tell('Joined the fleet. The node takes its place in it once you start it with "edged run".');
  }
  const node = await AdminClient.find(options);
  const { joined } = await node.call("join", { token: invitation });
  await tell(joined ? "Joined the fleet." : "This node is already in that fleet. The token was not used.");
}

/** Returns false if the node is running, and must do it itself. */
async function joinWhileStopped(invitation: string, config: Config): Promise<boolean> {
  const settings = clusterSettings(config);
  const unlock = await claimDataDirectory(settings.directory).catch((error) => {
    if (!(error instanceof DirectoryLockedError)) throw error;
  });
  if (!unlock) return false;
  try {
    const { applyToFleet } = await import("../fleet/cluster/join-request.ts");
    const current = await readFleetState(settings.directory);
    const node = { name: settings.name, address: advertisedAddress(settings), current };
    await writeFleetState(settings.directory, await applyToFleet(decodeToken(invitation), node));
    return true;
  } finally {
    unlock();
  }
}

export async function leave(options: NodeOptions): Promise<void> {
  const { told } = await (await AdminClient.find(options)).call("leave", {});
  await tell("Left the fleet. This node keeps its copy of the data.");
  if (told === 0)
    await tell('No member could be told, so they will list it as dead; run "edged evict" on one of them.');
}

export async function evict(node: string, options: NodeOptions): Promise<void> {
  const { name, told } = await (await AdminClient.find(options)).call("evict", {
    node,
  });
  await tell(`Evicted ${name}.${told === 0 ? " No other member is reachable; each will hear of it when it is." : ""}`);
}
