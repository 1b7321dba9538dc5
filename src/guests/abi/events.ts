/** What a flare is asked and what it answers, whatever its ABI. These cross between threads. */
import type { HeaderList } from "../../base/http/headers.ts";

export interface RequestHead {
  id: string;
  method: string;
  /** Absolute, with the query. */
  url: string;
  /** Only those that the flare may see, and none if it cannot read any. */
  headers: HeaderList | undefined;
  /** The trace context that its outbound requests carry, if it can make any. */
  trace: HeaderList | undefined;
}

export interface HttpEvent extends RequestHead {
  kind: "http";
  /** `follows`: one chunk comes for each `pull`. */
  body: Uint8Array | "follows" | undefined;
}

export interface Frame {
  data: Uint8Array;
  binary: boolean;
}

/** Its request is the one that opened the connection. */
export interface SocketEvent extends RequestHead {
  kind: "open" | "message" | "close";
  connection: string;
  message: Frame | undefined;
  /** The peer's close code, or 0. */
  code: number;
  /** Bytes that the connection's send buffer can still take; 0 once it is closing. */
  room: number;
}

export type GuestEvent = HttpEvent | SocketEvent;

export interface HttpOutcome {
  action: "respond" | "transform" | "pass";
  /** Undefined where the flare set none. */
  status: number | undefined;
  /** Valid and end-to-end, with lower-case names. */
  headers: HeaderList;
  body: Uint8Array | undefined;
}

export interface SocketOutcome {
  frames: Frame[];
  /** The code to close with after the frames. */
  close: number | undefined;
}

export type Outcome = HttpOutcome | SocketOutcome;

/** What a flare has written of a body since the last part. The next waits for a `credit`, unless it is the last. */
export interface Part {
  bytes: Uint8Array;
  end: boolean;
}

export interface ResponseHead {
  status: number;
  headers: HeaderList;
  /** Of the whole body, where the flare has declared it. */
  length: number | undefined;
}

/** From a flare whose bodies stream, while it runs. The first part comes with the head. */
export type Signal = { kind: "pull" } | ({ kind: "part"; head: ResponseHead | undefined } & Part);

/** To such a flare. `broken`: the client has left, or the time is up. */
export type StreamInput = ({ kind: "data" } & Part) | { kind: "credit" } | { kind: "broken" };

/** The outcome of a job that has nothing more to say. */
export const NO_OUTCOME: SocketOutcome = { frames: [], close: undefined };
