import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";

/** From the first byte of a request's head, or from the start of a connection, to the end of that head. */
export const HEAD_TIMEOUT_MS = 30_000;
/** Longer than the 60 seconds for which load balancers usually keep a connection. */
export const IDLE_TIMEOUT_MS = 75_000;
/** How long a client may read nothing of a response that the node holds all of. */
export const STALLED_READER_MS = 60_000;

/** Answers every request, failed ones too. */
export type RequestHandler = (request: EdgeRequest) => Promise<EdgeResponse>;

/** A connection that a stopping node waits for. */
export interface OpenConnection {
  /** Closes it now if it is idle, and otherwise after the requests that are under way. */
  drain(): void;
}

/** What a connection needs of the listener that has accepted it. */
export interface ServerContext {
  readonly handler: RequestHandler;
  readonly log: Logger;
  readonly scheme: EdgeRequest["scheme"];
  readonly maxHeaderBytes: number;
  readonly draining: boolean;
  track(connection: OpenConnection): void;
  untrack(connection: OpenConnection): void;
}
