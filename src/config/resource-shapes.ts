/** The resources of Istio, Higress, Maistra and Dapr that describe a filter. */

import process from "node:process";
import * as v from "valibot";
import { text } from "./fields.ts";
import type { Phase } from "./guest-schema.ts";
import type { Place, Problems } from "./problems.ts";
import { nearest } from "./suggest.ts";
import type { KeyPath } from "./yaml.ts";

/** A filter as a resource describes it. */
export interface Resource {
  name: string;
  namespace: string;
  module: string;
  sha256?: string;
  config?: unknown;
  /** Where a key of `config` was written. */
  placeInConfig: Place;
  phase?: Phase;
  priority?: number;
  on_failure?: "closed" | "open";
  root_id?: string;
  env?: Record<string, string>;
}

const ISTIO_PHASES = { UNSPECIFIED_PHASE: "default", AUTHN: "authn", AUTHZ: "authz", STATS: "stats" } as const;
export const MAISTRA_PHASES = {
  PreAuthN: "pre_authn",
  PostAuthN: "post_authn",
  PreAuthZ: "pre_authz",
  PostAuthZ: "post_authz",
  PreStats: "pre_stats",
  PostStats: "post_stats",
} as const;

const EVERY_REQUEST = "the filter applies to the whole site, or to its routes in node.yaml";
const NO_MEANING: Record<string, string> = {
  selector: EVERY_REQUEST,
  workloadSelector: EVERY_REQUEST,
  targetRef: EVERY_REQUEST,
  targetRefs: EVERY_REQUEST,
  match: EVERY_REQUEST,
  imagePullPolicy: "a module with no sha256 or digest is pulled at each load",
  imagePullSecret: "give the credentials under registries in node.yaml",
  imagePullSecrets: "give the credentials under registries in node.yaml",
  verificationKey: "no signature is checked; pin the module with sha256",
};

export function keyOf<T extends object>(table: T) {
  return v.nullish(v.picklist(Object.keys(table) as (keyof T & string)[]));
}

const anything = v.optional(v.unknown());
const flag = v.nullish(v.boolean());
const priority = v.nullish(v.pipe(v.number(), v.integer("must be a whole number")));
const names = v.nullish(v.array(v.string()), []);
const settings = v.nullish(v.record(v.string(), v.unknown()));

/** Validates a document. Keys of its `spec` that `entries` lacks are warned of, since each mesh adds its own. */
function read<Entries extends v.ObjectEntries>(entries: Entries, document: unknown, problems: Problems) {
  const metadata = v.object({ name: text, namespace: v.nullish(v.string(), "") });
  const parsed = problems.validate(v.object({ metadata, spec: v.object(entries) }), document);
  const known = Object.keys(entries);
  for (const key of Object.keys((document as { spec: object }).spec).filter((name) => !known.includes(name))) {
    const advice = Object.hasOwn(NO_MEANING, key)
      ? NO_MEANING[key]
      : `the nearest key that has is "${nearest(key, known)}"`;
    problems.warn(["spec", key], `has no meaning here; ${advice}`);
  }
  return parsed;
}

/** In these resources an address with no scheme is an image. */
function imageUrl(address: string): string {
  return address.includes("://") ? address : `oci://${address}`;
}

const matchRule = v.pipe(
  v.strictObject({
    ingress: names,
    domain: names,
    service: names,
    config: settings,
    configDisable: flag,
    routeType: anything,
  }),
  v.check((rule) => [rule.ingress, rule.domain, rule.service].flat().length > 0, "needs ingress, domain or service"),
);

const WASM_PLUGIN = {
  url: text,
  sha256: v.nullish(v.pipe(v.string(), v.regex(/^([0-9a-fA-F]{64})?$/, "must be 64 hexadecimal digits"))),
  type: v.nullish(v.picklist(["UNSPECIFIED_PLUGIN_TYPE", "HTTP"])),
  pluginName: v.nullish(v.string()),
  pluginConfig: anything,
  phase: keyOf(ISTIO_PHASES),
  priority,
  failStrategy: v.nullish(v.picklist(["FAIL_CLOSE", "FAIL_OPEN", "FAIL_RELOAD"])),
  vmConfig: v.nullish(
    v.object({
      env: v.nullish(
        v.array(
          v.strictObject({ name: text, value: v.nullish(v.string(), ""), valueFrom: keyOf({ INLINE: 0, HOST: 0 }) }),
        ),
      ),
    }),
  ),
  defaultConfig: settings,
  defaultConfigDisable: flag,
  matchRules: v.nullish(v.array(matchRule), []),
};

type WasmPluginSpec = v.InferOutput<v.ObjectSchema<typeof WASM_PLUGIN, undefined>>;

/** Undefined when every part is disabled. */
function higressConfig({ defaultConfig, defaultConfigDisable, matchRules }: WasmPluginSpec): object | undefined {
  const rules = matchRules
    .filter(({ configDisable }) => !configDisable)
    .map(({ config, ingress, domain, service }) => {
      const matches = Object.entries({ _match_route_: ingress, _match_domain_: domain, _match_service_: service });
      return { ...config, ...Object.fromEntries(matches.filter(([, list]) => list.length > 0)) };
    });
  const global = defaultConfigDisable ? undefined : (defaultConfig ?? {});
  return rules.length > 0 ? { ...global, _rules_: rules } : global;
}

/** The way back from a key of `higressConfig` to the resource's own. */
function higressPath({ matchRules }: WasmPluginSpec, path: KeyPath): KeyPath {
  const [first, rule, key, ...rest] = path;
  if (first !== "_rules_") return ["defaultConfig", ...path];
  const index = matchRules.flatMap(({ configDisable }, at) => (configDisable ? [] : [at]))[Number(rule)];
  if (index === undefined) return ["defaultConfig", ...path];
  const selector = /^_match_(route|domain|service)_$/.exec(`${key}`)?.[1]?.replace("route", "ingress");
  return ["matchRules", index, ...(selector ? [selector, ...rest] : ["config", ...path.slice(2)])];
}

export function wasmPlugin(document: unknown, problems: Problems): Resource | undefined {
  const { metadata, spec } = read(WASM_PLUGIN, document, problems);
  const isHigress = spec.defaultConfig || spec.defaultConfigDisable || spec.matchRules.length > 0;
  const config = spec.pluginConfig ?? (isHigress ? higressConfig(spec) : "");
  if (config === undefined) return void problems.warn(["spec"], "every part is disabled, so the filter does not run");
  const env = (spec.vmConfig?.env ?? []).map(({ name, value, valueFrom }) => [
    name,
    valueFrom === "HOST" ? (process.env[name] ?? "") : value,
  ]);
  return {
    ...metadata,
    module: imageUrl(spec.url),
    sha256: spec.sha256 || undefined,
    config,
    placeInConfig: (path) =>
      problems.place([
        "spec",
        ...(isHigress && !spec.pluginConfig ? higressPath(spec, path) : ["pluginConfig", ...path]),
      ]),
    phase: spec.phase ? ISTIO_PHASES[spec.phase] : undefined,
    priority: spec.priority ?? undefined,
    on_failure: spec.failStrategy === "FAIL_OPEN" ? "open" : "closed",
    root_id: spec.pluginName ?? undefined,
    env: Object.fromEntries(env),
  };
}

export function serviceMeshExtension(document: unknown, problems: Problems): Resource {
  const entries = { image: text, config: anything, phase: keyOf(MAISTRA_PHASES), priority };
  const { metadata, spec } = read(entries, document, problems);
  const phase = spec.phase ? MAISTRA_PHASES[spec.phase] : undefined;
  return {
    ...metadata,
    module: imageUrl(spec.image),
    config: spec.config,
    placeInConfig: problems.under(["spec", "config"]).place,
    phase,
    priority: spec.priority ?? undefined,
  };
}

const DAPR_WASM = "middleware.http.wasm";

export function daprComponent(document: unknown, problems: Problems): Resource | undefined {
  const item = v.object({ name: text, value: anything, secretKeyRef: anything, envRef: v.nullish(text) });
  const entries = { type: text, version: anything, metadata: v.nullish(v.array(item), []) };
  const { metadata, spec } = read(entries, document, problems);
  if (spec.type !== DAPR_WASM) return void problems.warn(["spec", "type"], `is not ${DAPR_WASM}, so it is skipped`);
  const values = new Map<string, unknown>();
  for (const [index, { name, value, secretKeyRef, envRef }] of spec.metadata.entries()) {
    const at = ["spec", "metadata", index];
    if (!["url", "guestconfig"].includes(name.toLowerCase()))
      problems.warn(at, "has no meaning here; url and guestConfig have");
    else if (secretKeyRef) problems.error(at, "there is no secret store to read; give a value or an envRef");
    else values.set(name.toLowerCase(), envRef ? process.env[envRef] : value);
  }
  const url = values.get("url");
  if (typeof url !== "string") problems.error(["spec", "metadata"], "needs an item with name: url");
  problems.throwIfAny();
  return {
    ...metadata,
    module: url as string,
    config: values.get("guestconfig"),
    placeInConfig: () => problems.place(["spec", "metadata"]),
  };
}

/** The names of the Wasm components in a Dapr pipeline, in order. */
export function daprPipeline(document: unknown, problems: Problems): string[] {
  const pipeline = v.nullish(v.object({ handlers: v.nullish(v.array(v.object({ name: text, type: text })), []) }));
  const handlers = read({ httpPipeline: pipeline }, document, problems).spec.httpPipeline?.handlers ?? [];
  return handlers.flatMap(({ name, type }, index) => {
    if (type === DAPR_WASM) return [name];
    problems.warn(
      ["spec", "httpPipeline", "handlers", index],
      `is not ${DAPR_WASM}, so requests do not pass through it`,
    );
    return [];
  });
}
