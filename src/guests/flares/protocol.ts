/** The commands and replies on a link to a flare's Worker. */
import type { EdgeErrorCode } from "../../base/http/edge-error.ts";
import type { GuestEvent, Outcome, Signal, StreamInput } from "../abi/events.ts";
import type { Grants } from "../capabilities/guest.ts";
import type { GuestModule } from "../modules/module.ts";

/** One version of a flare. */
export interface Flare {
  name: string;
  module: GuestModule;
  grants: Grants;
}

/** What a Worker is given to load. */
export interface FlareToLoad extends Flare {
  /** Holds a 64-bit integer, to which each of the flare's Workers adds its CPU time. */
  cpuMicros: SharedArrayBuffer;
}

export interface Job {
  id: number;
  /** `start` only initialises an instance, to see that it can be done. */
  event: GuestEvent | { kind: "start" };
}

/** It passes the jobs that wait. To one of those, `broken` says that it need not run. */
export interface Feed {
  feed: number;
  input: StreamInput;
}

export type Command = Job | Feed;

/** A `signal` leaves its job running. */
export type Reply =
  | { id: number; signal: Signal }
  | { id: number; outcome: Outcome }
  | { id: number; error: EdgeErrorCode; cause: string };
