import type { PlasmaChange } from "./plasma-record.ts";
import type { SparkRecord } from "./spark-record.ts";

/** What a Worker needs to read the stores and to send its writes to the store Worker. */
export interface StoreLink {
  directory: string;
  snowflakes: SharedArrayBuffer;
  /** For a guest it takes a `WriteGroup` and answers with a `CommitResult`; for the cluster it is a `ReplicaWriter`. */
  port: MessagePort;
}

/** Writes that commit together, with at most one entry for each key. */
export interface WriteGroup {
  site: string;
  /** Null deletes. */
  spark: [key: string, record: SparkRecord | null][];
  plasma: [key: string, change: PlasmaChange][];
  /** The time up to which snowflake IDs are to be reserved, or 0. */
  idLease: number;
}

export interface CommitResult {
  /** Why nothing was written. */
  failure: string | undefined;
}

/** A plasma record, or a delta of one, as nodes exchange it: its key in the database, and its encoding. */
export type PlasmaEntry = [recordKey: string, encoded: Uint8Array];

/** What the store Worker does for the cluster Worker. */
export interface ReplicaWriter {
  /** `listener` hears the deltas of this node's own writes once they are committed, unless it falls far behind. */
  subscribe(listener: (deltas: PlasmaEntry[]) => Promise<void> | void): void;
  absorb(entries: PlasmaEntry[]): void;
  forgetBefore(timeMs: number, from: string | undefined): string | undefined;
  yieldCatalog(): void;
}

/** The name of the error of a failed commit, since no class crosses between threads. */
export const COMMIT_FAILURE = "CommitFailure";
