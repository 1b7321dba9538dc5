/** What several answers of the admin API have in them. */
import * as v from "valibot";

export const time = v.pipe(v.string(), v.description("RFC 3339"));
export const sha256 = v.pipe(v.string(), v.regex(/^[0-9a-f]{64}$/));
export const lines = v.array(v.string());

export const memberState = v.picklist(["alive", "suspect", "dead", "left"]);

const version = v.object({
  number: v.number(),
  sha256,
  bytes: v.number(),
  deployed: time,
  by: v.string(),
  routes: lines,
  origin: v.optional(v.string()),
  settings: v.record(v.string(), v.unknown()),
});

export const flare = v.object({
  site: v.string(),
  domain: v.string(),
  name: v.string(),
  source: v.picklist(["file", "deployed"]),
  /** These describe what this node serves. They are null for a deployment that it does not. */
  abi: v.nullable(v.string()),
  sha256: v.nullable(sha256),
  version: v.nullable(v.number()),
  routes: lines,
  /** Whether it has a Worker at the moment. */
  running: v.boolean(),
  queued: v.number(),
  connections: v.number(),
  invocations: v.number(),
  failures: v.number(),
  /** Conflicts with `node.yaml`, and what a deployment is waiting for. */
  notes: lines,
  versions: v.array(version),
});

export const change = v.object({
  name: v.string(),
  domain: v.string(),
  version: v.nullable(v.number()),
  /** For `GET /v1/rollout`. */
  key: v.string(),
  revision: v.string(),
  notes: lines,
});

export const entry = v.object({
  key: v.string(),
  bytes: v.number(),
  /** A counter's total in decimal, or null. */
  counter: v.nullable(v.string()),
  base64: v.string(),
  expires: v.nullable(time),
});

export type FlareStatus = v.InferOutput<typeof flare>;
export type Change = v.InferOutput<typeof change>;
export type Entry = v.InferOutput<typeof entry>;
