/** What the gateway threads share of each flare. */
import { type CountLayout, countsByteLength, KIB_UNIT } from "../../base/threads/shared-count.ts";
import { guestKey, type Version, Versions } from "../workers/versions.ts";
import type { Flare } from "./protocol.ts";

export const FLARE_COUNTS = { queue: 1, connections: 1, bufferedBytes: KIB_UNIT } as const;

export interface FlareMemory {
  /** These two are the same for all of the flare's versions. */
  counts: SharedArrayBuffer;
  cpuMicros: SharedArrayBuffer;
  /** The jobs of each Worker, if it may have several. */
  backlogs: SharedArrayBuffer | undefined;
}

export type FlareVersion = Version<Flare, FlareMemory>;

export function backlogLayout({ grants }: Flare): CountLayout<string> {
  return Object.fromEntries(Array.from({ length: grants.threads }, (_, index) => [index, 1]));
}

export function flareVersions(threads: number): Versions<Flare, FlareMemory> {
  return new Versions<Flare, FlareMemory>(
    ({ grants, name }) => guestKey(grants.site, name),
    (flare, earlier) => ({
      counts: earlier?.counts ?? new SharedArrayBuffer(countsByteLength(FLARE_COUNTS, threads)),
      cpuMicros: earlier?.cpuMicros ?? new SharedArrayBuffer(BigInt64Array.BYTES_PER_ELEMENT),
      backlogs:
        flare.grants.threads > 1 ? new SharedArrayBuffer(countsByteLength(backlogLayout(flare), threads)) : undefined,
    }),
  );
}
