/** The commands and replies on a link to a filter's Worker. */

import type { FilterConfig, FilterSettings } from "../../config/filters.ts";
import type { DataInput, HeadInput, Output, RequestInfo } from "../abi/filter/events.ts";
import type { Grants } from "../capabilities/guest.ts";
import type { GuestMetric } from "../capabilities/guest-metrics.ts";
import type { GuestModule } from "../modules/module.ts";

/** One version of a Wasm filter. */
export interface WasmFilter {
  module: GuestModule;
  grants: Grants;
  settings: FilterSettings;
  placement: Pick<FilterConfig, "on_failure" | "property_headers">;
}

/** What a Worker is given to load. */
export interface FilterToLoad extends WasmFilter {
  /** It is only being checked, so it must reach nothing. */
  offline: boolean;
}

export type Command =
  | { kind: "open"; id: number; info: RequestInfo }
  | { kind: "input"; id: number; input: HeadInput | DataInput }
  | { kind: "close"; id: number }
  | { kind: "measure"; id: number };

export type Reply = { id: number; output: Output } | { id: number; metrics: GuestMetric[] };
