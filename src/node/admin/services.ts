import type { StreamBody } from "../../base/http/body.ts";
import type { Next } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { LogOutput } from "../../base/telemetry/log-output.ts";
import type { ClusterService } from "../../fleet/cluster/service.ts";
import type { PolicyRunners } from "../../gateway/policies/runners.ts";
import type { Recorder } from "../../gateway/recorder.ts";
import type { Traffic } from "../../gateway/traffic.ts";
import type { FilterRunners } from "../../guests/filters/runners.ts";
import type { Backups } from "../../stores/backups.ts";
import type { StoreService } from "../../stores/service.ts";
import type { Deployments } from "../serving/deployments.ts";
import type { FlareRunners } from "../serving/flare-runners.ts";
import type { Plan } from "../serving/plan.ts";
import type { CheckedInput, JsonOperation, NodeStatus, Operation, Output } from "./api.ts";

/** The parts of the node that the admin API reports on and acts on. */
export interface AdminServices {
  about: NodeStatus["node"];
  log: Logger;
  output: LogOutput;
  traffic: Traffic;
  stores: StoreService;
  backups: Backups;
  runners: FlareRunners;
  filters: FilterRunners;
  policies: PolicyRunners;
  deployments: Deployments;
  cluster: ClusterService | undefined;
  recorders: Map<string, Recorder>;
  /** Serves a request as the listeners do. */
  handle: Next;
  isServing(): boolean;
  /** What is being served, deployments included. */
  plan(): Plan;
  /** Returns its warnings. */
  reload(): Promise<string[]>;
}

/** Reads the request's body, and refuses one over `maxBytes`. `what` is named in the refusal. */
export type Upload = (maxBytes: number, what: string) => Promise<Uint8Array<ArrayBuffer>>;

type Result<Name extends Operation> = Name extends JsonOperation ? Output<Name> : StreamBody;

export type Handlers<Names extends Operation = Operation> = {
  [Name in Names]: (input: CheckedInput<Name>, upload: Upload) => Result<Name> | Promise<Result<Name>>;
};

export function isoTime(ms: number): string {
  return new Date(ms).toISOString();
}
