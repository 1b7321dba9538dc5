/** Fields of `node.yaml` with the descriptions that its JSON Schema shows. */
import * as v from "valibot";
import { text as someText, whole } from "./fields.ts";

export const KIB = 1024;
export const MIB = 1024 * KIB;
export const DAY_MS = 86_400_000;
export function text(description: string) {
  return v.pipe(someText, v.description(description));
}

export function textWhere(accepts: (input: string) => boolean, requirement: string, description: string) {
  return v.pipe(v.string(), v.description(description), v.check(accepts, requirement));
}

export function flag(fallback: boolean, description: string) {
  return v.optional(v.pipe(v.boolean(), v.description(description)), fallback);
}

export function count(fallback: number, [min, max]: [number, number], description: string) {
  return v.optional(v.pipe(whole(min, max), v.description(description)), fallback);
}

export function list<Item extends v.GenericSchema>(item: Item) {
  return v.optional(v.array(item), []);
}

export function name(description: string) {
  const requirement = "must be 1 to 253 ASCII letters, digits or . _ - : * [ ]";
  return v.pipe(v.string(), v.regex(/^[\w.:*[\]-]{1,253}$/, requirement), v.description(description));
}

/** Kubernetes names an ingress `namespace/name`, and plugins' rules match on that. */
export function routeName(description: string) {
  const requirement = "must be 1 to 253 ASCII letters, digits or . _ - : * [ ] /";
  return v.pipe(v.string(), v.regex(/^[\w.:*[\]/-]{1,253}$/, requirement), v.description(description));
}

export function choice<const Options extends readonly string[]>(options: Options, description: string) {
  return v.optional(v.pipe(v.picklist(options), v.description(description)));
}

export function anyValue(description: string) {
  return v.optional(
    v.pipe(v.unknown(), v.description(`${description} Text is passed as it is, anything else as JSON.`)),
  );
}

export function table<Value extends v.GenericSchema>(value: Value, description: string) {
  return v.optional(v.pipe(v.record(v.string(), value), v.description(description)), {});
}
