import type { Context } from "hono";
import { HTTPException } from "hono/http-exception";
import * as v from "valibot";

/** The request's JSON body as `schema` reads it, or a 400. No body at all is an empty object. */
export async function readInput<Schema extends v.GenericSchema>(
  c: Context,
  schema: Schema,
): Promise<v.InferOutput<Schema>> {
  const result = v.safeParse(v.pipe(v.string(), v.parseJson(), schema), (await c.req.text()) || "{}");
  if (result.success) return result.output;
  const [issue] = result.issues;
  const field = v.getDotPath(issue);
  // Never the value, which may be a secret.
  const message = field ? `"${field}" is missing, unknown or invalid` : "the body must be a JSON object";
  throw new HTTPException(400, { message });
}
