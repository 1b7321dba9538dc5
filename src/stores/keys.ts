/** The layout of the one LMDB table. Neither a site's name nor a guest's key can hold a slash. */

export type StoreName = "spark" | "plasma";

const TAGS: Record<StoreName, string> = { spark: "s", plasma: "p" };

/** What each key counts toward its site's quota besides its own bytes and its value's. */
const ENTRY_OVERHEAD_BYTES = 64;

/** The plasma of deployments. No configured site can have this name, so no guest can reach it. */
export const CATALOG_SITE = "~catalog";
/** The node's own spark, likewise. */
export const NODE_SITE = "~node";
export const PLASMA_PREFIX = `${TAGS.plasma}/`;
export const ID_LEASE_KEY = "m/id-lease";
/** The time of the latest delete whose tombstone has been collected. */
export const COLLECTED_KEY = "m/collected";

export function isGuestKey(key: string): boolean {
  return /^[a-zA-Z0-9:._-]{1,256}$/.test(key) && !key.startsWith("__flaron:") && !key.startsWith("__sys:");
}

export function entrySize(key: string, valueBytes: number): number {
  return ENTRY_OVERHEAD_BYTES + key.length + valueBytes;
}

export interface RecordId {
  store: StoreName;
  site: string;
  key: string;
}

export function recordKey(store: StoreName, site: string, key: string): string {
  return `${TAGS[store]}/${site}/${key}`;
}

export function parseRecordKey(stored: string): RecordId {
  const [tag, site = "", key = ""] = stored.split("/");
  return { store: tag === TAGS.spark ? "spark" : "plasma", site, key };
}

/** Every key that starts with `prefix`, which ends in a slash. */
export function under(prefix: string): { start: string; end: string } {
  return { start: prefix, end: `${prefix.slice(0, -1)}0` };
}

/** As `under`, for a prefix with any end. Keys are printable ASCII. */
export function startingWith(prefix: string): { start: string; end: string } {
  return { start: prefix, end: `${prefix}\x7f` };
}

export function usageKey(store: StoreName, site: string): string {
  return `u/${TAGS[store]}/${site}`;
}

/** Orders the records that will be removed by when they are due. */
export function expiryKey(dueMs: number, record: string): string {
  return `x/${dueMs.toString(16).padStart(12, "0")}/${record}`;
}

export function recordOfExpiry(expiry: string): string {
  return expiry.slice(expiryKey(0, "").length);
}

export const CATALOG_PREFIX: string = recordKey("plasma", CATALOG_SITE, "");
