import type { Logger } from "../../base/telemetry/log.ts";
import type { FlareConfig } from "../../config/guest-schema.ts";
import type { StoreConfig } from "../../config/schema.ts";
import type { Database } from "../../stores/database.ts";
import type { StoreName } from "../../stores/keys.ts";
import type { Peers } from "../../stores/peers.ts";
import type { StoreSession } from "../../stores/session.ts";

/** Everything that a guest is granted. It crosses to the guest's Worker, so it is plain data. */
export interface Grants extends Omit<FlareConfig, "module" | "sha256" | "websocket">, Record<StoreName, StoreConfig> {
  site: string;
  /** Of the admin and cluster listeners, in memory that the main thread fills once they are bound. */
  ownPorts: Uint16Array;
  /** Only the versions of those that `allowed_secrets` names. */
  secrets: Map<string, Uint8Array>;
}

/** A guest as the capabilities see it, whatever its ABI. */
export interface Guest {
  name: string;
  grants: Grants;
  log: Logger;
  /** Present when the module imports something that needs it. */
  stores: StoreSession | undefined;
  /** For reading the named stores. A filter that is only being checked has none. */
  database: Database | undefined;
  /** Present with `stores`, on a node that is in a cluster. */
  peers: Peers | undefined;
}
