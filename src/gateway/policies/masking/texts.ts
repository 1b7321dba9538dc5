/** Where the texts are in a JSON body. */
import { compile, type JSONValue } from "json-p3";
import { isMapping } from "../../../base/json.ts";

export const TEXT_FIELDS = ["reasoning_content", "content"] as const;

/** A string within a parsed body. */
export type Slot = [holder: Record<string, unknown>, key: string];

const { rawJSON } = JSON as unknown as { rawJSON(text: string): unknown };

/** Undefined if it is not JSON. Numbers that a double cannot hold are written again as they came. */
export function parseJson(text: string): unknown {
  const keepDigits = (_: string, value: unknown, context?: { source?: string }): unknown =>
    typeof value === "number" && (context?.source?.length ?? 0) > 15 ? rawJSON(context?.source ?? "") : value;
  try {
    return /\d{16}/.test(text) ? JSON.parse(text, keepDigits) : JSON.parse(text);
  } catch (error) {
    // Running out of stack says nothing of what the origin would make of it.
    if (error instanceof SyntaxError) return undefined;
    throw error;
  }
}

export function mappingsIn(list: unknown): Record<string, unknown>[] {
  return Array.isArray(list) ? list.filter(isMapping) : [];
}

function slotsOf(holder: unknown, key: string): Slot[] {
  return typeof (holder as Slot[0] | undefined)?.[key] === "string" ? [[holder as Slot[0], key]] : [];
}

export function messageTexts(messages: unknown): Slot[] {
  return mappingsIn(messages).flatMap((message) =>
    TEXT_FIELDS.flatMap((field) => [
      ...slotsOf(message, field),
      ...mappingsIn(message[field]).flatMap((part) => slotsOf(part, "text")),
    ]),
  );
}

/** `root` holds the document under `value`, so that a document that is one string has a slot too. */
export function selector(paths: readonly string[]): (root: { value: unknown }) => Slot[] {
  const queries = paths.map((path) => compile(path));
  return (root) => {
    const locations = queries.flatMap((query) =>
      query.query(root.value as JSONValue).nodes.map(({ location }) => ["value", ...location]),
    );
    return [...new Map(locations.map((location) => [JSON.stringify(location), location])).values()].flatMap(
      (location) =>
        slotsOf(
          location.slice(0, -1).reduce<unknown>((holder, step) => (holder as Slot[0])[step], root),
          `${location.at(-1)}`,
        ),
    );
  };
}
