/**
 * How gateway threads reach the Workers of flares and filters. A thread opens a link, which is a port of its own to one
 * version of a guest in one Worker. The main thread only passes that port on, and keeps a Worker while it has links.
 */
import type { LogFields, LogLevel, LogRecord } from "../../base/telemetry/log.ts";
import type { StoreLink } from "../../stores/protocol.ts";

export type GuestKind = "flare" | "filter";

export interface LinkRequest<Guest = unknown> {
  id: string;
  kind: GuestKind;
  /** Links of one kind that name the same Worker share it. */
  worker: string;
  /** Links to one Worker that have the same version share one loaded guest. */
  version: number;
  guest: Guest;
  /** What the log says of the Worker. */
  tags: LogFields;
  port: MessagePort;
  /** Holds a double: the link's calls with this ID or a lower one are out of wall time. */
  expired: SharedArrayBuffer;
}

/** What a gateway thread asks of the main thread. */
export interface WorkerBroker {
  /** `onLost` is called if the Worker dies before the link is detached. */
  attach(request: LinkRequest, onLost: (cause: string) => void): void;
  detach(id: string): void;
  /** Ends the Worker of a link, which has stopped answering. */
  kill(id: string, cause: string): void;
}

/** What a flare's Worker needs of the node, whichever versions it runs. */
export interface StoreAccess {
  stores: StoreLink;
  /** Serves `Peers` through Comlink, on a node that is in a cluster. */
  peers: MessagePort | undefined;
}

/** From the main thread to a Worker. `stop` is answered with a status that says `stopped`. */
export type Control<Guest = unknown> =
  { access: StoreAccess } | { attach: LinkRequest<Guest> } | { detach: string } | { level: LogLevel } | { stop: true };

/** From a Worker to the main thread. */
export interface Status {
  logs: LogRecord[];
  stopped: boolean;
}

/** The first message on a link. Each later one, in either direction, is an array of commands or of replies. */
export interface LoadResult {
  /** Why the guest did not load. */
  refusal: string | undefined;
}
