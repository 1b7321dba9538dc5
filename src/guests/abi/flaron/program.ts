import { EdgeError } from "../../../base/http/edge-error.ts";
import type { Guest } from "../../capabilities/guest.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { Execution, Program } from "../abi.ts";
import { PristineInstances } from "../common/pristine.ts";
import type { HttpOutcome, Outcome } from "../events.ts";
import { FlaronCall } from "./call.ts";

const HANDLERS = { http: "handle_request", open: "ws_open", message: "ws_message", close: "ws_close" } as const;
const ACTIONS = [undefined, "respond", "transform", "pass"] as const;

export function flaronProgram(blueprint: Blueprint<FlaronCall>, guest: Guest): Program {
  const instances = new PristineInstances(
    guest,
    (initialising) => new Sandbox(blueprint, new FlaronCall(initialising, () => false, undefined)),
  );
  return {
    warmUp: () => instances.warmUp(),
    execute(event, isExpired) {
      const call = new FlaronCall(guest, isExpired, event);
      const handler = HANDLERS[event.kind];
      const run: Execution["run"] = (onSuspend) =>
        instances.run(
          (sandbox) => (sandbox.has(handler) ? sandbox.run(handler, call, onSuspend) : undefined),
          (_, result) => outcomeOf(call, result),
        );
      return { call, run };
    },
  };
}

function outcomeOf(call: FlaronCall, result: unknown): Outcome {
  if (call.event?.kind !== "http") return { frames: call.frames, close: call.close };
  if (typeof result !== "bigint") throw new EdgeError("guest-unavailable", "the flare no longer takes requests");
  return httpOutcome(call, Number(result >> 32n));
}

function httpOutcome({ status, headers, body, invalidResponse }: FlaronCall, code: number): HttpOutcome {
  const action = ACTIONS[code];
  if (action === undefined) {
    throw new EdgeError(
      "guest-response",
      `handle_request returned action ${code}; its upper 32 bits must be 1, 2 or 3`,
    );
  }
  if (action === "pass") return { action, status: undefined, headers: [], body: undefined };
  if (invalidResponse !== undefined) throw new EdgeError("guest-response", invalidResponse);
  return { action, status, headers, body };
}
