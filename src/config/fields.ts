/** Kinds of field that `node.yaml`, resources, policies, scenarios and the admin API share. */
import * as v from "valibot";
import { isToken } from "../base/http/headers.ts";

export const text = v.pipe(v.string(), v.nonEmpty("must not be empty"));
export const headerName = v.pipe(v.string(), v.check(isToken, "must be the name of a header"));

export function whole(min: number, max: number = Number.MAX_SAFE_INTEGER) {
  const range = `must be a whole number ${max === Number.MAX_SAFE_INTEGER ? `of ${min} or more` : `from ${min} to ${max}`}`;
  return v.pipe(v.number(), v.integer(range), v.minValue(min, range), v.maxValue(max, range));
}

export const storeName = v.pipe(
  v.string(),
  v.regex(/^[\w.-]{1,64}$/, "must be 1 to 64 ASCII letters, digits or . _ -"),
);
