/** Kinds of field that the policies' configurations share. As in the plugins, null is the same as nothing. */

import { Buffer } from "node:buffer";
import * as v from "valibot";
import { messageOf } from "../../base/errors.ts";
import { isFieldValue } from "../../base/http/headers.ts";
import { isMapping } from "../../base/json.ts";
import { text, whole } from "../../config/fields.ts";

const MAX_SECONDS = 10 * 365 * 86_400;

/** Text that is sent in a header, as its UTF-8 bytes. */
export const headerValue = v.pipe(
  v.string(),
  v.transform(asFieldValue),
  v.check(isFieldValue, "must have no control characters, since it is sent in a header"),
);

export function asFieldValue(value: string): string {
  return Buffer.from(value).toString("latin1");
}

export function flag(fallback: boolean) {
  return v.nullish(v.boolean(), fallback);
}

export const seconds = whole(1, MAX_SECONDS);
export const milliseconds = whole(1, 86_400_000);
export const status = whole(200, 599);

export function listOf<Item extends v.GenericSchema>(item: Item) {
  return v.nullish(v.array(item), []);
}

export function someOf<Item extends v.GenericSchema>(item: Item) {
  return v.pipe(v.array(item), v.nonEmpty("must not be empty"));
}

/** Chooses a schema by the value itself, so that a mistake is reported against the shape that was meant. */
export function either<A extends v.GenericSchema, B extends v.GenericSchema>(
  isFirst: (input: unknown) => boolean,
  first: A,
  second: B,
) {
  return v.lazy((input) => (isFirst(input) ? first : second));
}

/** A field in which zero and the empty text mean the default too. */
export function orDefault<Schema extends v.GenericSchema>(schema: Schema, fallback: v.InferInput<Schema>) {
  const filled = v.transform((input: unknown): unknown => input || fallback);
  return v.optional(v.pipe(v.unknown(), filled, schema as v.GenericSchema<unknown, v.InferOutput<Schema>>), null);
}

/** Reads a field with `parse`, whose error becomes the message. */
export function parsedBy<Input, Output>(parse: (input: Input) => Output) {
  return v.rawTransform<Input, Output>(({ dataset, addIssue, NEVER }) => {
    try {
      return parse(dataset.value);
    } catch (error) {
      addIssue({ message: messageOf(error) });
      return NEVER;
    }
  });
}

export const credential = either(isMapping, v.strictObject({ secret: text }), text);
export type Credential = v.InferOutput<typeof credential>;
