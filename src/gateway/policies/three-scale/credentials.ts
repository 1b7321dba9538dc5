import * as v from "valibot";
import { getHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import type { Logger } from "../../../base/telemetry/log.ts";
import { text } from "../../../config/fields.ts";
import type { Problems } from "../../../config/problems.ts";
import { listOf, someOf } from "../fields.ts";
import { asUtf8, queryValues } from "../query.ts";
import { lookUp } from "./lookup.ts";
import { compileOperations, segments, sequence } from "./operations.ts";

const ops = v.nullish(v.unknown(), []);
const byKey = v.optional(v.strictObject({ keys: someOf(text), ops }));
const lookups = listOf(
  v.pipe(
    v.strictObject({
      header: byKey,
      query_string: byKey,
      filter: v.optional(v.strictObject({ path: segments, keys: segments, ops })),
    }),
    v.check((sources) => Object.keys(sources).length === 1, "must have exactly one of header, query_string and filter"),
  ),
);

export const credentialsSchema = v.pipe(
  v.strictObject({ user_key: lookups, app_id: lookups, app_key: lookups }),
  v.check(({ user_key, app_id }) => user_key.length + app_id.length > 0, "needs user_key or app_id"),
);

type Written = v.InferOutput<typeof credentialsSchema>;

export type Credentials = { user_key: string } | { app_id: string; app_key?: string };
export type CredentialFinder = (request: EdgeRequest, log: Logger) => Credentials | undefined;

export function credentialNames(written: Written): string[] {
  return [...written.user_key, ...written.app_key].flatMap(
    ({ header, query_string }) => (header ?? query_string)?.keys ?? [],
  );
}

function startOf(
  { header, query_string, filter }: Written["user_key"][number],
  request: EdgeRequest,
): string[] | undefined {
  if (filter) return lookUp(request.metadata, filter.path, filter.keys);
  const values = header
    ? header.keys.map((key) => getHeader(request.headers, key.toLowerCase()))
    : query_string?.keys.map((key) => queryValues(request.query, key)[0]);
  const value = values?.find((candidate) => candidate !== undefined);
  return value === undefined ? undefined : [asUtf8(value)];
}

export function credentialFinder(written: Written, problems: Problems): CredentialFinder {
  const finder = (kind: keyof Written) => {
    const compiled = written[kind].map((lookup, index) => {
      const [source = "", { ops: list = [] } = {}] = Object.entries(lookup)[0] ?? [];
      return { lookup, run: sequence(compileOperations(list, problems.under([kind, index, source, "ops"]))) };
    });
    return (request: EdgeRequest, log: Logger): readonly string[] => {
      for (const { lookup, run } of compiled) {
        const stack = startOf(lookup, request);
        const result = stack?.length ? run(stack, log) : undefined;
        if (result) return result;
      }
      return [];
    };
  };
  const [userKey, appId, appKey] = [finder("user_key"), finder("app_id"), finder("app_key")];
  return (request, log) => {
    const [user_key] = userKey(request, log);
    if (user_key !== undefined) return { user_key };
    const [app_id, second] = appId(request, log);
    if (app_id === undefined) return undefined;
    const app_key = second ?? appKey(request, log)[0];
    return app_key === undefined ? { app_id } : { app_id, app_key };
  };
}
