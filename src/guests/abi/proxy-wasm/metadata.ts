/** Filter metadata as Envoy serialises it for a guest. */
import { Buffer } from "node:buffer";
import { encodePairs } from "./pairs.ts";

/** `path` is dotted, and so may its keys be. */
export function metadataAt(value: unknown, path: string): Uint8Array | undefined {
  if (path === "") return value === undefined ? undefined : encoded(value);
  if (typeof value !== "object" || value === null) return undefined;
  for (const [key, child] of Object.entries(value)) {
    const found = `${path}.`.startsWith(`${key}.`) ? metadataAt(child, path.slice(key.length + 1)) : undefined;
    if (found) return found;
  }
  return undefined;
}

/** A list is pairs of an item and nothing. */
function encoded(value: unknown): Buffer {
  if (typeof value === "string") return Buffer.from(value);
  if (typeof value === "number") return Buffer.from(Float64Array.of(value).buffer);
  if (typeof value === "boolean") return Buffer.of(Number(value));
  const pairs = Array.isArray(value) ? value.flatMap((item) => [item, ""]) : Object.entries(value ?? {}).flat();
  return value === null ? Buffer.alloc(0) : encodePairs(pairs.map((part) => encoded(part).toString("latin1")));
}
