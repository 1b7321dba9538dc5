import { messageOf } from "../../../base/errors.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import type { LogLevel } from "../../../base/telemetry/log.ts";
import type { FilterSettings } from "../../../config/filters.ts";
import type { Guest } from "../../capabilities/guest.ts";
import type { GuestMetrics } from "../../capabilities/guest-metrics.ts";
import type { Invocation } from "../../capabilities/invocation.ts";
import type { SharedMemory } from "../../capabilities/shared-memory.ts";
import type { Blueprint } from "../../sandbox/sandbox.ts";
import type { Abi } from "../abi.ts";
import type { DataInput, HeadInput, Output, RequestInfo } from "./events.ts";

export interface FilterGuest extends Guest {
  settings: FilterSettings;
  /** The names that its module imports and exports. */
  symbols: ReadonlySet<string>;
  shared: SharedMemory;
  metrics: GuestMetrics;
  /** It is only being checked, so it must reach nothing. */
  offline: boolean;
  logLevel(): LogLevel;
}

/** One request and its response on their way through a filter. No method throws: a failure is an output. */
export interface FilterStream {
  receive(input: HeadInput | DataInput): void;
  /** Always the last call. */
  close(): void;
}

export type Emit = (output: Output) => void;

export interface FilterProgram {
  /** Throws an `EdgeError` if the guest cannot take a request now. */
  open(info: RequestInfo, emit: Emit): FilterStream;
  /** Throws an `EdgeError` if the guest fails in its shutdown. */
  stop(): void;
}

export interface FilterAbi<C extends Invocation> extends Abi<C> {
  /** Runs in the filter's Worker. Rejects if the guest does not start, or refuses its configuration. */
  start(blueprint: Blueprint<C>, guest: FilterGuest): Promise<FilterProgram>;
}

export function failureOf(error: unknown): Output {
  return { kind: "fail", error: error instanceof EdgeError ? error.code : "internal", cause: messageOf(error) };
}
