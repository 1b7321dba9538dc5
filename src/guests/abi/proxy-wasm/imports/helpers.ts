/** What the host calls of Proxy-Wasm have in common. */

import { Buffer } from "node:buffer";
import { EdgeError } from "../../../../base/http/edge-error.ts";
import type { HeaderList } from "../../../../base/http/headers.ts";
import { upstreamNamed } from "../../../../config/upstreams.ts";
import type { Sandbox } from "../../../sandbox/sandbox.ts";
import { headTooLarge, MAX_HEAD_BYTES } from "../../filter/header-map.ts";
import { Status } from "../constants.ts";
import { decodePairs } from "../pairs.ts";
import type { Stream } from "../stream.ts";
import type { VmCall } from "../vm.ts";

export type Host = Sandbox<VmCall>;

/** The request that the guest is acting on, unless it is in its root context. */
export function streamOf({ call }: Host): Stream | undefined {
  return call.vm.effective as Stream | undefined;
}

export function pairs({ memory }: Host, pointer: number, length: number): HeaderList | undefined {
  if (length >>> 0 > MAX_HEAD_BYTES) throw headTooLarge();
  return decodePairs(memory.bytes(pointer, length));
}

/** Hands over a value in memory that the guest allocates. A string has one character for each byte. */
export function give(
  host: Host,
  value: Uint8Array | string | undefined,
  pointerOut: number,
  lengthOut: number,
): number {
  if (value === undefined) return Status.notFound;
  const bytes = typeof value === "string" ? Buffer.from(value, "latin1") : value;
  const allocator = host.has("proxy_on_memory_allocate") ? "proxy_on_memory_allocate" : "malloc";
  const pointer = bytes.length === 0 ? 0 : (host.invoke(allocator, bytes.length) as number) >>> 0;
  if (pointer === 0 && bytes.length > 0)
    throw new EdgeError("guest-trap", `the guest has no room for ${bytes.length} bytes`);
  host.memory.write(pointer, bytes);
  host.memory.writeU32(pointerOut, pointer);
  host.memory.writeU32(lengthOut, bytes.length);
  return Status.ok;
}

/** Hands over a number, or returns `missing`. */
export function giveNumber({ memory }: Host, value: number | undefined, out: number, missing: number): number {
  if (value === undefined) return missing;
  memory.writeU32(out, value);
  return Status.ok;
}

/** The URL that `upstreams` has for a name. Of a cluster name such as `outbound|80||auth.dns`, its host is tried too. */
export function upstreamOf({ call }: Host, name: string): URL | undefined {
  return upstreamNamed(call.vm.guest.settings.upstreams, name, name.slice(name.lastIndexOf("|") + 1));
}

/** Logs why a call is refused, and returns `status`. */
export function refuse({ call }: Host, why: string, status: number = Status.badArgument): number {
  call.warn(`a call was refused: ${why}`);
  return status;
}
