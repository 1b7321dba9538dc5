import { UsageError } from "../../base/errors.ts";
import { formatAddress, type ListenAddress, parseListenAddress } from "../../base/http/authority.ts";
import type { Config } from "../../config/load.ts";

/** What the cluster takes from the configuration. */
export interface ClusterSettings {
  name: string;
  directory: string;
  listen: string;
  advertise: string | undefined;
}

export const NO_CLUSTER = "this node has no cluster section; add cluster.listen to its node.yaml, and restart it";

export function clusterSettings({ node, cluster }: Config): ClusterSettings {
  if (!cluster) throw new UsageError(NO_CLUSTER);
  return { name: node.name, directory: node.data_dir, listen: cluster.listen, advertise: cluster.advertise };
}

/** Where others can dial this node, or null if it cannot know. `boundPort` is the port that it really has. */
export function advertisedAddress({ listen, advertise }: ClusterSettings, boundPort?: number): string | null {
  if (advertise !== undefined) return advertise;
  const { host, port } = parseListenAddress(listen) as ListenAddress;
  const concrete = { host, port: boundPort ?? port };
  return host === "0.0.0.0" || host === "::" || concrete.port === 0 ? null : formatAddress(concrete);
}
