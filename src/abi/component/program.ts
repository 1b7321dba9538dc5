import type { Guest } from "../../capabilities/guest.ts";
import { SandboxPool } from "../../sandbox/pool.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { Program } from "../abi.ts";
import { type HttpEvent, NO_OUTCOME, type Outcome, type Signal, type StreamInput } from "../events.ts";
import { ComponentCall } from "./call.ts";
import type { Handles } from "./handles.ts";
import type { Host } from "./types.ts";

/** One request through the export of one world. */
export interface Handling {
  run(host: Host, onSuspend: () => void): unknown;
  /** Called with the export's result, while its instance is as it left it. */
  conclude(host: Host, result: unknown): Outcome;
  receive?(input: StreamInput): void;
}

export type Handler = (call: ComponentCall, event: HttpEvent, signal: (signal: Signal) => void) => Handling;

export function componentProgram(blueprint: Blueprint<ComponentCall>, guest: Guest, handler: Handler): Program {
  // Instances are made whenever the pool runs out, so a write while initialising would repeat unpredictably.
  const initialising = { ...guest, grants: { ...guest.grants, writes_spark_kv: false } };
  /** What an instance has opened while initialising, and so still names after each reset. */
  const initialHandles = new WeakMap<Host, Handles>();
  const pool = new SandboxPool<ComponentCall>(
    () => {
      const call = new ComponentCall(initialising, () => false, undefined);
      const host = new Sandbox(blueprint, call);
      initialHandles.set(host, call.handles);
      return host;
    },
    (host) => host.reset(),
  );

  function run(call: ComponentCall, handling: Handling, onSuspend: () => void): Outcome | Promise<Outcome> {
    const host = pool.acquire();
    call.handles = (initialHandles.get(host) as Handles).copy();
    const release = (): void => {
      for (const cleanUp of call.cleanUps) cleanUp();
      pool.release(host);
    };
    let result: unknown;
    try {
      result = handling.run(host, onSuspend);
      if (!(result instanceof Promise)) return handling.conclude(host, result);
      return result.then((value) => handling.conclude(host, value)).finally(release);
    } finally {
      if (!(result instanceof Promise)) release();
    }
  }

  return {
    warmUp: () => pool.release(pool.acquire()),
    execute(event, isExpired, signal) {
      const call = new ComponentCall(guest, isExpired, event);
      // The last events of WebSockets that an earlier version had open.
      if (event.kind !== "http") return { call, run: () => NO_OUTCOME };
      const handling = handler(call, event, signal);
      return { call, run: (onSuspend) => run(call, handling, onSuspend), receive: handling.receive };
    },
  };
}
