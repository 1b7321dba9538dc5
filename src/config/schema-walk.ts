import type { KeyPath } from "./yaml.ts";

/** The parts of valibot's schemas that lead to their children. */
export interface SchemaNode {
  type: string;
  wrapped?: SchemaNode;
  /** Of a key that has several forms: the schema for the form of `input`. */
  getter?(input: unknown): SchemaNode;
  item?: SchemaNode;
  value?: SchemaNode;
  entries?: Record<string, SchemaNode>;
}

const RESERVED_NAMES = ["__proto__", "constructor", "prototype"];

function unwrapped(schema: SchemaNode | undefined): SchemaNode | undefined {
  return schema?.wrapped ? unwrapped(schema.wrapped) : schema;
}

function childOf(schema: SchemaNode | undefined, step: string | number): SchemaNode | undefined {
  return unwrapped(schema?.entries?.[step] ?? schema?.item ?? schema?.value);
}

/** The keys that the mapping at `path` may have. */
export function keysAt(schema: SchemaNode, path: KeyPath): string[] {
  const node = path.reduce(childOf, unwrapped(schema));
  return Object.keys((node?.getter?.({}) ?? node)?.entries ?? {});
}

/** Finds what valibot would let through silently: a list in place of a mapping, and names that it drops. */
export function* silentMisreads(
  schema: SchemaNode | undefined,
  input: unknown,
  path: KeyPath = [],
): Generator<[KeyPath, string]> {
  if (typeof input !== "object" || input === null || !(schema?.entries ?? schema?.value ?? schema?.item)) return;
  if (Array.isArray(input) !== (schema.item !== undefined)) {
    if (Array.isArray(input)) yield [path, "must be a mapping of keys to values, not a list; remove the - or [ ]"];
    return;
  }
  for (const [key, value] of Object.entries(input)) {
    const at = [...path, schema.item ? Number(key) : key];
    if (schema.value && RESERVED_NAMES.includes(key)) yield [at, "this name is reserved; choose another"];
    else yield* silentMisreads(childOf(schema, key), value, at);
  }
}
