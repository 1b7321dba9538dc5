/** What a Wasm filter is told of a request and what it answers, whatever its ABI. These cross between threads. */

import type { EdgeErrorCode } from "../../../base/http/edge-error.ts";
import type { HeaderList } from "../../../base/http/headers.ts";
import type { ConnectionDetails } from "../../../base/http/message.ts";
import type { HookRun } from "../../../base/http/request-trace.ts";
import type { Reach } from "../../capabilities/address-guard.ts";

export type Side = "request" | "response";

/** Lower-case headers after `:method`, `:path`, `:authority` and `:scheme`, or after `:status`. */
export type Head = HeaderList;

export interface RequestInfo extends ConnectionDetails {
  id: string;
  trace: HeaderList | undefined;
  /** The other end of the connection. */
  address: string;
  /** The last hop that is not a trusted proxy. */
  client: string;
  route: string | undefined;
  origin: string | undefined;
  properties: Map<string, Uint8Array> | undefined;
  metadata: Record<string, unknown> | undefined;
  /** Each callback is to be reported. */
  observed: boolean;
}

export interface HeadInput {
  kind: "head";
  side: Side;
  head: Head;
  /** `none`: it may not have one, as the answer to HEAD may not. */
  body: "none" | "empty" | "follows";
  /** The node made this response itself. */
  failed?: boolean;
}

/** One comes for each `pull`. */
export interface DataInput {
  kind: "data";
  side: Side;
  bytes: Uint8Array;
  end: boolean;
}

/** Lets part of a message go on. */
export interface Release {
  kind: "release";
  side: Side;
  head?: Head;
  bytes?: Uint8Array;
  /** How many chunks of the body are now accounted for. */
  chunks: number;
  /** What comes after `bytes`: further releases, whatever the filter has not pulled, or nothing. */
  rest: "follows" | "unchanged" | "none";
  properties?: Map<string, Uint8Array>;
  destination?: { origin: string; reach: Reach };
}

export type Output =
  | Release
  /** The guest has the request, and nothing to say yet. */
  | { kind: "started" }
  | { kind: "hook"; run: HookRun }
  | { kind: "pull"; side: Side }
  | { kind: "reply"; head: Head; body: Uint8Array }
  | { kind: "fail"; error: EdgeErrorCode; cause: string };
