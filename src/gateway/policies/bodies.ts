import type { Body } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import type { EdgeRequest } from "../../base/http/message.ts";
import { readBody } from "../../base/http/read-body.ts";
import type { PolicyHost } from "./policy-host.ts";

/** Of all bodies that one policy holds at once, or twice its largest where that is more. */
const MAX_HELD_BYTES = 128 * 1024 * 1024;

/**
 * Reads a body of the exchange of `request` whole. Undefined if it is over `maxBytes`; any other failure is an
 * `EdgeError`.
 */
export async function bufferBody(
  host: PolicyHost,
  { client }: EdgeRequest,
  body: Body,
  maxBytes: number,
): Promise<Uint8Array | undefined> {
  if (body === undefined) return new Uint8Array(0);
  if (!("stream" in body)) return body.length > maxBytes ? undefined : body;
  const { timeout_ms: timeoutMs } = host.surroundings.limits;
  let held = 0;
  const hold = (bytes: number): EdgeError | undefined => {
    held += bytes;
    if (host.counts.heldBytes.add(bytes) <= Math.max(MAX_HELD_BYTES, 2 * maxBytes)) return undefined;
    return new EdgeError("overloaded", `filter ${host.name}: it already holds as many bodies as it may`);
  };
  try {
    const late = `filter ${host.name}: the body took over ${timeoutMs} ms (limits.timeout_ms)`;
    return await readBody(body, { maxBytes, timeoutMs, tooLarge: "", late, hold });
  } catch (error) {
    if (error instanceof EdgeError && error.code === "body-too-large") return undefined;
    throw error;
  } finally {
    client.onEnd(() => host.counts.heldBytes.add(-held));
  }
}
