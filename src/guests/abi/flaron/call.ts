import { Buffer } from "node:buffer";
import type { HeaderList } from "../../../base/http/headers.ts";
import { isMapping, parseJson } from "../../../base/json.ts";
import type { Guest } from "../../capabilities/guest.ts";
import { Invocation } from "../../capabilities/invocation.ts";
import type { Sandbox } from "../../sandbox/sandbox.ts";
import type { Frame, GuestEvent } from "../events.ts";

/** The most that the crypto, encoding and other helpers read, which keeps any one host call short. */
export const MAX_ARGUMENT_BYTES = 1024 * 1024;

export const NO_RESULT = 0n;

/** An invocation of a flare, with what the flare has set so far. */
export class FlaronCall extends Invocation {
  status: number | undefined;
  readonly headers: HeaderList = [];
  headerBytes = 0;
  body: Uint8Array | undefined;
  /** Why what was set cannot be sent. It matters only if the flare goes on to send it. */
  invalidResponse: string | undefined;
  readonly frames: Frame[] = [];
  frameBytes = 0;
  close: number | undefined;
  pulled = false;

  /** `event` is undefined while the module initialises. */
  constructor(
    guest: Guest,
    isExpired: () => boolean,
    readonly event: GuestEvent | undefined,
  ) {
    super(guest, isExpired, event);
  }
}

export type Host = Sandbox<FlaronCall>;

/** Writes the result of the import `name` into a block from the guest's `alloc`. Returns `pointer << 32 | length`. */
export function give(host: Host, name: string, result: string | Uint8Array | undefined): bigint {
  if (result === undefined || result.length === 0) return NO_RESULT;
  const length = typeof result === "string" ? Buffer.byteLength(result) : result.length;
  const pointer = (host.invoke("alloc", length) as number) >>> 0;
  if (pointer === 0) {
    host.call.warn(`${name} gave no result: the guest's alloc has no room for its ${length} bytes`);
    return NO_RESULT;
  }
  if (typeof result === "string") host.memory.writeText(pointer, result, length);
  else host.memory.write(pointer, result);
  return (BigInt(pointer) << 32n) | BigInt(length);
}

/** A key or name. One that is longer than any valid one is cut, and so stays invalid without being read whole. */
export function readName({ memory }: Host, pointer: number, length: number): string {
  memory.check(pointer, length);
  return memory.text(pointer, Math.min(length >>> 0, 1024), "latin1");
}

type Computation<Input> = (input: Input, call: FlaronCall) => string | Uint8Array | undefined;
type HelperImport = (host: Host, pointer: number, length: number) => bigint;

/** An import from bytes to a result. What `compute` throws is logged and gives no result. */
export function helper(name: string, compute: Computation<Buffer>): HelperImport {
  return (host, pointer, length) => {
    const input = host.memory.bytes(pointer, length);
    let result: string | Uint8Array | undefined;
    try {
      if (input.length > MAX_ARGUMENT_BYTES) throw new Error(`its argument is over ${MAX_ARGUMENT_BYTES} bytes`);
      result = compute(input, host.call);
    } catch (error) {
      host.call.warn(`${name} gave no result: ${(error as Error).message}`);
    }
    return give(host, name, result);
  };
}

/** A `helper` whose argument is a JSON object. */
export function jsonHelper(name: string, compute: Computation<JsonArguments>): HelperImport {
  return helper(name, (input, call) => compute(new JsonArguments(input), call));
}

/** A JSON object from the guest. No bytes at all is an empty one, and a null field is a missing one. */
export class JsonArguments {
  private readonly fields: Record<string, unknown>;

  constructor(input: Buffer) {
    const parsed = input.length === 0 ? {} : parseJson(input);
    if (!isMapping(parsed)) throw new Error("its argument is not a JSON object");
    this.fields = parsed;
  }

  text(name: string, fallback?: string): string {
    const value = this.fields[name] ?? fallback;
    if (typeof value !== "string") throw new Error(`"${name}" must be a string`);
    return value;
  }

  object(name: string): Record<string, unknown> {
    const value = this.fields[name] ?? {};
    if (!isMapping(value)) throw new Error(`"${name}" must be an object`);
    return value;
  }
}
