import type { PlasmaChange } from "./plasma-record.ts";
import type { SparkRecord } from "./spark-record.ts";

/** What a guest's Worker needs to read the stores and to send its writes to the store Worker. */
export interface StoreLink {
  directory: string;
  snowflakes: SharedArrayBuffer;
  /** Takes a `WriteGroup` and answers with a `CommitResult`. */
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
