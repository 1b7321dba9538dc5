/** Messages between the front thread and a filter's Worker. */

import type { LogLevel, LogRecord } from "../../base/telemetry/log.ts";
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

/** Each message is an array of these. `load`, `unload` and `measure` are answered under their `ticket`. */
export type Command =
  | { kind: "load"; ticket: number; filter: WasmFilter; offline: boolean }
  | { kind: "unload"; ticket: number; program: number }
  | { kind: "measure"; ticket: number; program: number }
  | { kind: "level"; level: LogLevel }
  | { kind: "open"; stream: number; program: number; info: RequestInfo }
  | { kind: "input"; stream: number; input: HeadInput | DataInput }
  | { kind: "close"; stream: number };

export interface Answer {
  /** Why a filter did not load. */
  refusal?: string;
  metrics?: GuestMetric[];
}

export interface Report {
  outputs: [stream: number, Output][];
  answers: [ticket: number, Answer][];
  logs: LogRecord[];
}
