/** What has been deployed. It is kept as plasma of a site whose name no configuration, and so no guest, can have. */
import { hash } from "node:crypto";
import * as v from "valibot";

export const MAX_VERSIONS = 10;

const sha256 = v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/));

const versionSchema = v.object({
  number: v.number(),
  sha256,
  bytes: v.number(),
  deployed: v.number(),
  /** The node that took it. */
  by: v.string(),
  routes: v.array(v.string()),
  origin: v.optional(v.string()),
  /** A flare's keys as they were given. Each node validates them again, since it may be an older release. */
  settings: v.record(v.string(), v.unknown()),
});

export const deploymentSchema = v.object({
  /** Each node finds the site from this, by its own configuration. */
  domain: v.string(),
  name: v.string(),
  /** The number of the version to serve. */
  current: v.number(),
  /** New with every deploy and rollback. */
  revision: v.string(),
  changed: v.number(),
  /** Oldest first. */
  versions: v.pipe(v.array(versionSchema), v.nonEmpty()),
});

export const secretSchema = v.object({
  domain: v.string(),
  name: v.string(),
  changed: v.number(),
  /** The ID of the key in the keyring, and the value sealed under that, in base64. */
  key: sha256,
  sealed: v.string(),
});

export type Version = v.InferOutput<typeof versionSchema>;
export type Deployment = v.InferOutput<typeof deploymentSchema>;
export type SealedSecret = v.InferOutput<typeof secretSchema>;

/** By their keys in the store. */
export interface Catalog {
  deployments: Map<string, Deployment>;
  secrets: Map<string, SealedSecret>;
}

export function catalogKey(kind: "flare" | "secret", domain: string, name: string): string {
  return `${kind}:${hash("sha256", `${domain}/${name}`, "hex").slice(0, 32)}`;
}

export function currentVersion({ versions, current }: Deployment): Version {
  return versions.find(({ number }) => number === current) ?? (versions.at(-1) as Version);
}
