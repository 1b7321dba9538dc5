import type { StreamBody } from "../../base/http/body.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { LogOutput } from "../../base/telemetry/log-output.ts";
import type { ClusterService } from "../../fleet/cluster/service.ts";
import type { Recorder } from "../../gateway/recorder.ts";
import type { ThreadGroup } from "../../gateway/threads/thread-group.ts";
import type { FlareRunner } from "../../guests/flares/runner.ts";
import type { WorkerSupervisor } from "../../guests/workers/supervisor.ts";
import type { Backups } from "../../stores/backups.ts";
import type { StoreService } from "../../stores/service.ts";
import type { Deployments } from "../serving/deployments.ts";
import type { Plan } from "../serving/plan.ts";
import type { CheckedInput, JsonOperation, NodeStatus, Operation, Output } from "./api.ts";

/** The parts of the node that the admin API reports on and acts on. */
export interface AdminServices {
  about: NodeStatus["node"];
  log: Logger;
  output: LogOutput;
  stores: StoreService;
  backups: Backups;
  gateways: ThreadGroup;
  workers: WorkerSupervisor;
  deployments: Deployments;
  cluster: ClusterService | undefined;
  recorders: Map<string, Recorder>;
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

export function hasWorker({ workers }: AdminServices, runner: FlareRunner): boolean {
  return runner.workerNames.some((name) => workers.isRunning("flare", name));
}

export function isoTime(ms: number): string {
  return new Date(ms).toISOString();
}
