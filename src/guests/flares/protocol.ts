/**
 * Messages between the front thread and a guest's Worker. Control travels in the same queue as the jobs, so a job
 * runs on exactly the version that was loaded before it.
 */

import type { EdgeErrorCode } from "../../base/http/edge-error.ts";
import type { LogRecord } from "../../base/telemetry/log.ts";
import type { StoreLink } from "../../stores/protocol.ts";
import type { GuestEvent, Outcome, Signal, StreamInput } from "../abi/events.ts";
import type { Grants } from "../capabilities/guest.ts";
import type { GuestModule } from "../modules/module.ts";

/** One version of a flare. */
export interface Flare {
  name: string;
  module: GuestModule;
  grants: Grants;
}

/** The first message. */
export interface Setup {
  stores: StoreLink;
  /** Serves `Peers` through Comlink, on a node that is in a cluster. */
  peers: MessagePort | undefined;
  /** Holds a double: jobs with this ID or a lower one are out of wall time. */
  expired: SharedArrayBuffer;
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

/** After `Setup`, each message is an array of these. `stop` is answered with a report that says `stopped`. */
export type Command = Job | Feed | { load: Flare } | { stop: true };

/** A `signal` leaves its job running. */
export type Reply =
  | { id: number; signal: Signal }
  | { id: number; outcome: Outcome }
  | { id: number; error: EdgeErrorCode; cause: string };

export interface Report {
  replies: Reply[];
  logs: LogRecord[];
  stopped: boolean;
  /** Why a version could not be loaded. The cause may pass, but a failed import is remembered, so the Worker must go. */
  failure?: string;
  /** The CPU time of the Worker so far. */
  cpuMs: number;
}

/** From this size on, moving a buffer to another thread beats copying it. */
const TRANSFER_BYTES = 64 * 1024;

/** Each is a copy out of a guest's memory that nothing else holds. */
export function largeBodiesOf({ replies }: Report): ArrayBuffer[] {
  const bodies = replies.map((reply) =>
    "outcome" in reply && "body" in reply.outcome ? reply.outcome.body : undefined,
  );
  return bodies.flatMap((body) => (body && body.length >= TRANSFER_BYTES ? [body.buffer as ArrayBuffer] : []));
}
