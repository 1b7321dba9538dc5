import type { Certificate } from "../../config/certificates.ts";
import type { Config } from "../../config/load.ts";
import type { KeyPath } from "../../config/yaml.ts";
import type { PlannedPolicy } from "../../gateway/policies/runners.ts";
import type { WasmFilter } from "../../guests/filters/protocol.ts";
import type { Flare } from "../../guests/flares/protocol.ts";
import type { ModuleLoader } from "../../guests/sources/loader.ts";

/** A configuration with everything that it names read and checked. Serving it cannot fail for a mistake in it. */
export interface Plan {
  config: Config;
  flares: Flare[];
  /** With the places of their entries in the file. */
  filters: Map<WasmFilter, KeyPath>;
  policies: PlannedPolicy[];
  /** Each site's filters and policies, in the order that requests meet them. */
  chains: Map<string, { name: string; routes: string[] | undefined }[]>;
  modules: ModuleLoader;
  /** By site, then by name. */
  secrets: Map<string, Map<string, Uint8Array>>;
  certificates: Certificate[];
  /** `node.secret_key`. */
  secretKey: Uint8Array | undefined;
}
