/** What the gateway threads share of each Wasm filter. */
import { countsByteLength, KIB_UNIT } from "../../base/threads/shared-count.ts";
import { guestKey, type Version, Versions } from "../workers/versions.ts";
import type { WasmFilter } from "./protocol.ts";

export const FILTER_COUNTS = {
  /** Requests and responses that are waiting for the guest. */
  waiting: 1,
  /** Requests that are passing through it. */
  open: 1,
  /** Of bodies that the guest has been given and has not let go. */
  heldBytes: KIB_UNIT,
} as const;

export type FilterVersion = Version<WasmFilter, SharedArrayBuffer>;

export function filterVersions(threads: number): Versions<WasmFilter, SharedArrayBuffer> {
  return new Versions<WasmFilter, SharedArrayBuffer>(
    ({ grants, settings }) => guestKey(grants.site, settings.name),
    (_, earlier) => earlier ?? new SharedArrayBuffer(countsByteLength(FILTER_COUNTS, threads)),
  );
}
