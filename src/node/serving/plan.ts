import type { Config } from "../../config/load.ts";
import type { KeyPath } from "../../config/yaml.ts";
import type { GatewayPlan } from "../../gateway/threads/gateway-thread.ts";
import type { WasmFilter } from "../../guests/filters/protocol.ts";
import type { Flare } from "../../guests/flares/protocol.ts";
import type { ModuleLoader } from "../../guests/sources/loader.ts";

/** A configuration with everything that it names read and checked. Serving it cannot fail for a mistake in it. */
export interface Plan extends Pick<GatewayPlan, "policies" | "chains" | "secrets" | "certificates"> {
  config: Config;
  flares: Flare[];
  /** With the places of their entries in the file. */
  filters: Map<WasmFilter, KeyPath>;
  modules: ModuleLoader;
  /** `node.secret_key`. */
  secretKey: Uint8Array | undefined;
}
