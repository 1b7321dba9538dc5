import type { Guest } from "../../capabilities/guest.ts";
import { type Blueprint, Sandbox } from "../../sandbox/sandbox.ts";
import type { Execution, Program } from "../abi.ts";
import { PristineInstances } from "../common/pristine.ts";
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
  /** What an instance has opened while initialising, and so still names after each reset. */
  const initialHandles = new WeakMap<Host, Handles>();
  const instances = new PristineInstances(guest, (initialising) => {
    const call = new ComponentCall(initialising, () => false, undefined);
    const host = new Sandbox(blueprint, call);
    initialHandles.set(host, call.handles);
    return host;
  });

  return {
    warmUp: () => instances.warmUp(),
    execute(event, isExpired, signal) {
      const call = new ComponentCall(guest, isExpired, event);
      // The last events of WebSockets that an earlier version had open.
      if (event.kind !== "http") return { call, run: () => NO_OUTCOME };
      const handling = handler(call, event, signal);
      const run: Execution["run"] = (onSuspend) =>
        instances.run(
          (host) => {
            call.handles = (initialHandles.get(host) as Handles).copy();
            return handling.run(host, onSuspend);
          },
          handling.conclude,
          () => {
            for (const cleanUp of call.cleanUps) cleanUp();
          },
        );
      return { call, run, receive: handling.receive };
    },
  };
}
