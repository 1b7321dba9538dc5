import { Buffer } from "node:buffer";
import { isLogged, type LogLevel } from "../../../../base/telemetry/log.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { ROOT_CONTEXT, Status, UNIMPLEMENTED } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { give, giveNumber, type Host, streamOf } from "./helpers.ts";

/** From TRACE to CRITICAL. */
const LEVELS: readonly LogLevel[] = ["debug", "debug", "info", "warn", "error", "error"];

function unsupported(feature: string, status: number): (host: Host) => number {
  return ({ call }) => {
    call.vm.reportUnsupported(feature);
    return status;
  };
}

export const imports: HostModule<VmCall> = {
  ...Object.fromEntries(Object.keys(UNIMPLEMENTED).map((name) => [name, unsupported(name, Status.unimplemented)])),
  proxy_call_foreign_function: unsupported("a foreign function", Status.notFound),
  // The memory's size is read anew at each access.
  emscripten_notify_memory_growth: () => undefined,

  proxy_log({ call, memory }, code: number, pointer: number, length: number) {
    const level = LEVELS[code];
    if (level === undefined) return Status.badArgument;
    if (isLogged(level, call.vm.guest.logLevel())) call.log(level, memory.bytes(pointer, length));
    return Status.ok;
  },

  proxy_get_log_level: (host, out: number) =>
    giveNumber(host, LEVELS.indexOf(host.call.vm.guest.logLevel()), out, Status.notFound),

  proxy_get_current_time_nanoseconds({ memory }, out: number) {
    memory.writeU64(out, BigInt(Date.now()) * 1_000_000n);
    return Status.ok;
  },

  proxy_set_tick_period_milliseconds({ call }, period: number) {
    call.vm.setTickPeriod(period >>> 0);
    return Status.ok;
  },

  proxy_set_effective_context({ call: { vm } }, id: number) {
    if (id !== ROOT_CONTEXT && !vm.contexts.has(id)) return Status.badArgument;
    vm.effective = vm.contexts.get(id);
    return Status.ok;
  },

  proxy_done: (host) => (streamOf(host)?.finish() === false ? Status.notFound : Status.ok),

  proxy_get_configuration: (host, pointerOut: number, lengthOut: number) =>
    give(host, Buffer.from(host.call.vm.configuration), pointerOut, lengthOut),
};
