/** What a flare is asked and what it answers, whatever its ABI. These cross between threads. */
import type { HeaderList } from "../http/headers.ts";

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
  body: Uint8Array | undefined;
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
