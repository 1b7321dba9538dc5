import type { Guest } from "../../capabilities/guest.ts";
import { EdgeError } from "../../http/edge-error.ts";
import { SandboxPool } from "../../sandbox/pool.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { Program } from "../abi.ts";
import type { GuestEvent, HttpOutcome, Outcome } from "../events.ts";
import { FlaronCall } from "./call.ts";

const HANDLERS = { http: "handle_request", open: "ws_open", message: "ws_message", close: "ws_close" } as const;
const ACTIONS = [undefined, "respond", "transform", "pass"] as const;

export function flaronProgram(blueprint: Blueprint<FlaronCall>, guest: Guest): Program {
  // Instances are made whenever the pool runs out, so a write while initialising would repeat unpredictably.
  const initialising = { ...guest, grants: { ...guest.grants, writes_spark_kv: false, writes_plasma_kv: false } };
  const pool = new SandboxPool(
    () => new Sandbox(blueprint, new FlaronCall(initialising, () => false, undefined)),
    (sandbox) => sandbox.reset(),
  );

  function run(call: FlaronCall, event: GuestEvent, onSuspend: () => void): Outcome | Promise<Outcome> {
    const sandbox = pool.acquire();
    const handler = HANDLERS[event.kind];
    let result: unknown;
    try {
      if (sandbox.has(handler)) result = sandbox.run(handler, call, onSuspend);
    } finally {
      if (!(result instanceof Promise)) pool.release(sandbox);
    }
    if (!(result instanceof Promise)) return outcomeOf(call, result);
    return result.finally(() => pool.release(sandbox)).then((value) => outcomeOf(call, value));
  }

  return {
    warmUp: () => pool.release(pool.acquire()),
    execute(event, isExpired) {
      const call = new FlaronCall(guest, isExpired, event);
      return { call, run: (onSuspend) => run(call, event, onSuspend) };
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
