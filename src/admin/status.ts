import type { MemberStatus } from "../cluster/fleet.ts";

/** The answer of `GET /v1/status`. */
export interface NodeStatus {
  node: { name: string; version: string; started: string; http: string | null; cluster: string | null };
  members: MemberStatus[];
  flares: FlareStatus[];
}

export interface FlareStatus {
  site: string;
  name: string;
  abi: string;
  sha256: string;
  /** Whether it has a Worker at the moment. */
  running: boolean;
  queued: number;
  connections: number;
}
