/** The admin API. Its routes, its OpenAPI description, and the types of both its clients come from this one table. */

import * as v from "valibot";
import { headerLines, message, requestTrace } from "../../base/http/request-trace.ts";
import { LOG_LEVELS } from "../../base/telemetry/log.ts";
import { storeName, whole } from "../../config/fields.ts";
import { change, entry, flare, lines, memberState, sha256, time } from "./reports.ts";

const text = v.pipe(v.string(), v.maxLength(2048));
const digits = v.pipe(v.string(), v.regex(/^\d{1,9}$/));
const domain = v.pipe(text, v.description("One of the site's domains, or its name."));
const store = v.picklist(["spark", "plasma"]);
const nothing = v.strictObject({});

export const MAX_INVITATION_MS = 30 * 24 * 60 * 60 * 1000;

const seconds = v.pipe(
  v.string(),
  v.regex(/^\d{1,10}$/),
  v.description("Of one dated version, in seconds since 1970."),
);
const namedStore = { domain, store: storeName };

const keyInput = { store, domain, key: text };

/** `input` is the JSON body of a POST, or else the query. `upload` takes raw bytes as the body, and `media` gives them. */
export const API = {
  status: {
    route: "GET /v1/status",
    summary: "The node, its sites, the members of its fleet and its flares",
    input: nothing,
    output: v.object({
      node: v.object({
        name: v.string(),
        version: v.string(),
        started: time,
        http: v.nullable(v.string()),
        https: v.nullable(v.string()),
        cluster: v.nullable(v.string()),
      }),
      sites: v.array(v.object({ name: v.string(), domains: lines })),
      members: v.array(
        v.object({ name: v.string(), state: memberState, id: v.nullable(v.string()), address: v.nullable(v.string()) }),
      ),
      flares: v.array(flare),
    }),
  },
  traffic: {
    route: "GET /v1/traffic",
    summary: "This node's requests, 5xx responses and latency for each of the last 300 seconds",
    input: nothing,
    output: v.array(
      v.object({
        time: v.number(),
        requests: v.number(),
        errors: v.number(),
        p50_ms: v.nullable(v.number()),
        p99_ms: v.nullable(v.number()),
      }),
    ),
  },
  logs: {
    route: "GET /v1/logs",
    summary: "The latest log lines and, with follow, all that come",
    input: v.strictObject({
      lines: v.optional(digits, "100"),
      level: v.optional(v.picklist(LOG_LEVELS), "debug"),
      follow: v.optional(v.picklist(["true", "false"]), "false"),
    }),
    media: "application/x-ndjson",
  },
  reload: {
    route: "POST /v1/reload",
    summary: "Reload node.yaml; on failure the old configuration keeps serving",
    input: nothing,
    output: v.object({ warnings: lines }),
  },

  tryRequest: {
    route: "POST /v1/try",
    summary: "Serve a request for real, and report each filter, flare and origin that it passes",
    input: v.strictObject({
      method: v.optional(text, "GET"),
      url: text,
      headers: v.optional(headerLines, []),
      body: v.optional(v.string(), ""),
    }),
    output: v.object({ ...requestTrace.entries, response: message, ms: v.number() }),
  },
  invite: {
    route: "POST /v1/invitations",
    summary: "Make a single-use token for joining this fleet",
    input: v.strictObject({ ttl_ms: v.optional(whole(1, MAX_INVITATION_MS), 60 * 60 * 1000) }),
    output: v.object({ token: v.string(), expires: time }),
  },
  join: {
    route: "POST /v1/join",
    summary: "Join a fleet; joined is false if this node was in it already",
    input: v.strictObject({ token: text }),
    output: v.object({ joined: v.boolean() }),
  },
  leave: {
    route: "POST /v1/leave",
    summary: "Leave the fleet; told counts the neighbours that confirmed",
    input: nothing,
    output: v.object({ told: v.number() }),
  },
  evict: {
    route: "POST /v1/evict",
    summary: "Remove a member, by name or ID",
    input: v.strictObject({ node: text }),
    output: v.object({ name: v.string(), told: v.number() }),
  },

  uploadModule: {
    route: "POST /v1/modules",
    summary: "Check a module and keep it for ten minutes, or for as long as it is deployed",
    upload: true,
    input: nothing,
    output: v.object({ sha256, abi: v.string(), needs: lines }),
  },
  flares: {
    route: "GET /v1/flares",
    summary: "Every flare, with its versions",
    input: nothing,
    output: v.array(flare),
  },
  deploy: {
    route: "POST /v1/flares",
    summary: "Deploy an uploaded module to the fleet",
    input: v.strictObject({
      domain: text,
      name: text,
      sha256,
      routes: v.optional(v.pipe(v.array(text), v.minLength(1), v.maxLength(100)), ["/*"]),
      origin: v.optional(text),
      settings: v.optional(
        v.pipe(v.record(v.string(), v.unknown()), v.description("A flare's keys, as in node.yaml.")),
        {},
      ),
    }),
    output: change,
  },
  rollback: {
    route: "POST /v1/rollback",
    summary: "Return a flare to its previous version, or to any that is kept",
    input: v.strictObject({ name: text, domain: v.optional(domain), version: v.optional(whole(1, 2 ** 31)) }),
    output: change,
  },
  undeploy: {
    route: "DELETE /v1/flares",
    summary: "Remove a deployed flare with all its versions",
    input: v.strictObject({ name: text, domain: v.optional(domain) }),
    output: change,
  },
  rollout: {
    route: "GET /v1/rollout",
    summary: "Which members serve a change",
    input: v.strictObject({ key: text, revision: text }),
    output: v.array(
      v.object({
        member: v.string(),
        state: memberState,
        serving: v.boolean(),
        /** The node that is asked holds another change in its place. */
        replaced: v.boolean(),
        notes: lines,
      }),
    ),
  },

  secrets: {
    route: "GET /v1/secrets",
    summary: "The names of a site's secrets",
    input: v.strictObject({ domain }),
    output: v.array(
      v.object({ name: v.string(), source: v.picklist(["file", "deployed"]), changed: v.nullable(time) }),
    ),
  },
  setSecret: {
    route: "PUT /v1/secrets",
    summary: "Deploy a secret to the fleet",
    upload: true,
    input: v.strictObject({
      domain,
      name: v.pipe(v.string(), v.regex(/^[\w.:-]{1,253}$/)),
      effective_at: v.optional(seconds),
    }),
    output: v.object({ notes: lines }),
  },
  deleteSecret: {
    route: "DELETE /v1/secrets",
    summary: "Remove a deployed secret: one version, or all",
    input: v.strictObject({ domain, name: text, effective_at: v.optional(seconds) }),
    output: nothing,
  },

  keys: {
    route: "GET /v1/keys",
    summary: "A page of a store's keys in order, each with the first 256 bytes of its value",
    input: v.strictObject({
      store,
      domain,
      prefix: v.optional(v.pipe(v.string(), v.maxLength(256)), ""),
      from: v.optional(v.pipe(v.string(), v.maxLength(256)), ""),
      limit: v.optional(digits, "1000"),
    }),
    output: v.object({
      entries: v.array(entry),
      next: v.nullable(v.string()),
      used_bytes: v.number(),
      quota_bytes: v.number(),
    }),
  },
  getValue: { route: "GET /v1/value", summary: "One key's value", input: v.strictObject(keyInput), output: entry },
  setValue: {
    route: "PUT /v1/value",
    summary: "Set a key; only spark takes a TTL, in seconds",
    upload: true,
    input: v.strictObject({ ...keyInput, ttl: v.optional(digits, "0") }),
    output: nothing,
  },
  deleteValue: { route: "DELETE /v1/value", summary: "Delete a key", input: v.strictObject(keyInput), output: nothing },

  kvKeys: {
    route: "GET /v1/kv/keys",
    summary: "The keys of a named store that match a glob",
    input: v.strictObject({ ...namedStore, pattern: v.optional(text, "*") }),
    output: lines,
  },
  kvEntry: {
    route: "GET /v1/kv",
    summary: "What one key of a named store holds",
    input: v.strictObject({ ...namedStore, key: text }),
    output: v.object({
      kind: v.picklist(["value", "sorted set", "filter"]),
      base64: v.string(),
      members: v.array(v.object({ member: v.string(), score: v.number() })),
    }),
  },
  kvWrite: {
    route: "PUT /v1/kv",
    summary:
      "Add to a named store, all or nothing; the body is JSON with any of values, base64, sorted_sets and filters",
    upload: true,
    input: v.strictObject(namedStore),
    output: v.object({ written: v.number() }),
  },
  kvDelete: {
    route: "DELETE /v1/kv",
    summary: "Delete a key of a named store, with all its members or items",
    input: v.strictObject({ ...namedStore, key: text }),
    output: nothing,
  },
  snapshot: {
    route: "POST /v1/snapshot",
    summary: "Make a consistent copy of the data directory, in place of any earlier one",
    input: nothing,
    output: v.object({
      id: v.string(),
      files: v.array(v.object({ name: v.string(), bytes: v.number() })),
      /** What a node restored from it would lack. */
      gaps: lines,
    }),
  },
  snapshotFile: {
    route: "GET /v1/snapshot",
    summary: "Download one file of the snapshot",
    input: v.strictObject({ id: text, name: text }),
    media: "application/octet-stream",
  },
  discardSnapshot: {
    route: "DELETE /v1/snapshot",
    summary: "Remove the snapshot",
    input: v.strictObject({ id: text }),
    output: nothing,
  },

  signInCode: {
    route: "POST /v1/sign-in-codes",
    summary: "Make a code that POST /session exchanges, once and within five minutes, for a token that lasts 12 hours",
    input: nothing,
    output: v.object({ code: v.string() }),
  },
} as const satisfies Record<string, Endpoint>;

export interface Endpoint {
  route: `${"GET" | "POST" | "PUT" | "DELETE"} /v1/${string}`;
  summary: string;
  input: v.StrictObjectSchema<v.ObjectEntries, undefined>;
  upload?: true;
  output?: v.GenericSchema;
  media?: string;
}

export type Operation = keyof typeof API;
/** Those that answer with JSON. */
export type JsonOperation = {
  [Name in Operation]: (typeof API)[Name] extends { output: unknown } ? Name : never;
}[Operation];
export type Input<Name extends Operation> = v.InferInput<(typeof API)[Name]["input"]>;
export type CheckedInput<Name extends Operation> = v.InferOutput<(typeof API)[Name]["input"]>;
export type Output<Name extends JsonOperation> = v.InferOutput<(typeof API)[Name]["output"]>;

export type NodeStatus = Output<"status">;

export function routeOf(name: Operation): { method: string; path: string; inBody: boolean } {
  const endpoint: Endpoint = API[name];
  const [method = "", path = ""] = endpoint.route.split(" ");
  return { method, path, inBody: method === "POST" && !endpoint.upload };
}

/** How a client sends an operation. */
export function requestFor<Name extends Operation>(
  name: Name,
  input: Input<Name>,
): { method: string; path: string; json?: string } {
  const { method, path, inBody } = routeOf(name);
  if (inBody) return { method, path, json: JSON.stringify(input) };
  const query = new URLSearchParams(Object.entries(input).filter(([, value]) => value !== undefined) as string[][]);
  return { method, path: query.size > 0 ? `${path}?${query}` : path };
}
