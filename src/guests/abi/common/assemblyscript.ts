import { Buffer } from "node:buffer";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { type Invocation, MAX_LOG_LINE_BYTES } from "../../capabilities/invocation.ts";
import type { GuestMemory } from "../../sandbox/memory.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";

/** An AssemblyScript string is UTF-16, with its length in bytes before it. */
function readString(memory: GuestMemory, pointer: number): string {
  if (pointer === 0) return "";
  return memory.text(pointer, Math.min(memory.readU32(pointer - 4), MAX_LOG_LINE_BYTES), "utf16le");
}

export const imports: HostModule<Invocation> = {
  abort({ memory }, message: number, file: number, line: number, column: number) {
    const place = `${readString(memory, file)}:${line}:${column}`;
    throw new EdgeError("guest-trap", `the guest aborted at ${place}: ${readString(memory, message)}`);
  },

  seed: () => Math.random() * Number.MAX_SAFE_INTEGER,

  trace({ memory, call }, message: number, count: number, ...values: number[]) {
    call.log("info", Buffer.from([readString(memory, message), ...values.slice(0, Math.max(count, 0))].join(" ")));
  },
};
