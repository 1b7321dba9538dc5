/** A scenario as edged's own YAML form has it. FastEdge's fixtures are translated into the same. */

import * as v from "valibot";
import { isSendableCloseCode } from "../../base/http/close-codes.ts";
import { isFieldValue, isToken } from "../../base/http/headers.ts";
import { parseUrlPattern } from "../../base/http/url-pattern.ts";
import { headerName, storeName } from "../../config/fields.ts";
import { storeContent } from "../../config/store-content.ts";

export const MAX_SCENARIO_BYTES = 8 * 1024 * 1024;

function table<Value extends v.GenericSchema>(value: Value) {
  return v.optional(v.record(v.string(), value), {});
}

function isRegExp(source: string): boolean {
  try {
    return RegExp(source) instanceof RegExp;
  } catch {
    return false;
  }
}

export const texts = v.pipe(
  v.union([v.string(), v.array(v.string())], "must be text, or a list of texts; put a number in quotes"),
  v.transform((given) => [given].flat()),
);
export const method = v.optional(
  v.pipe(v.string(), v.check(isToken, "must be an HTTP method, such as GET"), v.toUpperCase()),
);
export const path = v.pipe(
  v.string(),
  v.regex(/^\/[\x21-\x7e]*$/, "must start with /, and have blanks and other characters percent-encoded"),
);
export const headers = v.optional(
  v.record(
    headerName,
    v.pipe(
      texts,
      v.check((values) => values.every(isFieldValue), "has a character that HTTP forbids in a header"),
    ),
  ),
  {},
);
export const status = v.pipe(
  v.number(),
  v.check((code) => Number.isInteger(code) && code >= 100 && code <= 599, "must be an HTTP status, such as 200"),
);
const closeCode = v.pipe(
  v.number(),
  v.check((code) => Number.isInteger(code) && code >= 1000 && code <= 4999, "must be a close code, from 1000 to 4999"),
);
const pattern = v.pipe(v.string(), v.check(isRegExp, "must be a regular expression"));
const base64 = v.pipe(v.string(), v.base64("must be base64"));

const expectation = v.strictObject({
  status: v.optional(status),
  /** Null: it must be absent. */
  headers: v.optional(v.record(headerName, v.nullable(texts))),
  headers_match: v.optional(v.record(headerName, pattern)),
  content_type: v.optional(v.string()),
  body: v.optional(v.string()),
  body_contains: v.optional(texts),
  body_matches: v.optional(pattern),
  json: v.optional(v.unknown()),
  logs: v.optional(texts),
});

const frame = v.pipe(
  v.strictObject({
    send: v.optional(v.string()),
    send_base64: v.optional(base64),
    receive: v.optional(v.string()),
    receive_base64: v.optional(base64),
    close: v.optional(v.pipe(closeCode, v.check(isSendableCloseCode, "is a code that may not be sent"))),
    closed: v.optional(closeCode),
  }),
  v.check(
    (given) => Object.keys(given).length === 1,
    "must have exactly one of send, send_base64, receive, receive_base64, close and closed",
  ),
);

const step = v.pipe(
  v.strictObject({
    name: v.optional(v.string()),
    request: v.optional(v.strictObject({ method, path: v.optional(path, "/"), headers, body: v.optional(v.string()) })),
    websocket: v.optional(
      v.strictObject({ path: v.optional(path, "/"), headers, exchange: v.optional(v.array(frame), []) }),
    ),
    expect: v.optional(expectation, {}),
  }),
  v.check(({ request, websocket }) => !request !== !websocket, "must have either request or websocket"),
);

const mock = v.strictObject({
  url: v.pipe(
    v.string(),
    v.check((text) => parseUrlPattern(text) !== undefined, "must be a URL pattern, such as https://api.example/*"),
  ),
  method,
  status: v.optional(v.pipe(status, v.minValue(200, "must be from 200 to 599")), 200),
  headers,
  body: v.optional(v.string(), ""),
});

/** What surrounds the guest. `--setup` gives the same keys to every scenario. */
export const setupSchema = v.strictObject({
  env: table(v.string()),
  secrets: table(
    v.union(
      [v.string(), v.array(v.strictObject({ value: v.string(), effective_at: v.number() }))],
      "must be text, or a list of value and effective_at",
    ),
  ),
  spark: table(v.string()),
  plasma: table(v.string()),
  kv: v.optional(v.record(storeName, storeContent), {}),
  mocks: v.optional(v.array(mock), []),
});

export const scenarioSchema = v.pipe(
  v.strictObject({
    name: v.optional(v.string()),
    module: v.optional(v.string()),
    config: v.optional(v.string()),
    /** With `module`: the keys of its flare or filter. */
    settings: table(v.unknown()),
    origin: v.optional(v.string()),
    /** The `Host` of its requests, which also chooses the site that is seeded. */
    host: v.optional(v.pipe(v.string(), v.regex(/^[\w.:[\]-]+$/, "must be a host name"))),
    ...setupSchema.entries,
    steps: v.pipe(v.array(step), v.nonEmpty("must have a step")),
  }),
  v.check(
    ({ module, config }) => module === undefined || config === undefined,
    "cannot have both module and config; keep one",
  ),
);

export type Setup = v.InferOutput<typeof setupSchema>;
export type Step = v.InferOutput<typeof step>;
export type Mock = v.InferOutput<typeof mock>;
export type Expectation = v.InferOutput<typeof expectation>;
export type HeaderTable = v.InferOutput<typeof headers>;

/** Its paths are absolute. */
export interface Scenario extends v.InferOutput<typeof scenarioSchema> {
  /** Names a place in its file. */
  place(path: readonly (string | number)[]): string | undefined;
  /** The files that it was read from. */
  sources: string[];
  /** What only a FastEdge fixture has. */
  fixture?: { properties: Record<string, string>; port: number | undefined; responseHeaders: HeaderTable };
}

export function headerList(table: HeaderTable): string[] {
  return Object.entries(table).flatMap(([name, values]) => values.flatMap((value) => [name, value]));
}

export function assertsSomething({ expect, websocket }: Step): boolean {
  const { headers: named = {}, headers_match = {}, body_contains = [], logs = [], ...rest } = expect;
  const awaited = websocket?.exchange.some(
    (entry) => (entry.receive ?? entry.receive_base64 ?? entry.closed) !== undefined,
  );
  return (
    Boolean(awaited) ||
    [...Object.keys({ ...named, ...headers_match }), ...body_contains, ...logs].some(Boolean) ||
    Object.values(rest).some((value) => value !== undefined)
  );
}
