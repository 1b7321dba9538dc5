import { Buffer } from "node:buffer";
import type { Readable } from "node:stream";
import * as v from "valibot";
import type { Body } from "../../base/http/body.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import { framingOf } from "../../base/http/message.ts";
import type { LogFields } from "../../base/telemetry/log.ts";
import { text } from "../../config/fields.ts";
import type { Filter } from "../../guests/filters/chain.ts";
import { flag, listOf } from "./fields.ts";
import type { Policy, Setting } from "./policy.ts";
import type { PolicyHost } from "./policy-host.ts";
import { asUtf8, percentDecoded } from "./query.ts";
import { StandaloneRules } from "./rules.ts";

const DEFAULT_BODY_BYTES = 10_240;
const MAX_BODY_BYTES = 1024 * 1024;
const REDACTED = "[redacted]";

function side(ownType: string) {
  const defaultTypes = ["application/json", "application/xml", "text/plain", ownType];
  const body = v.strictObject({
    enabled: flag(false),
    maxSize: v.pipe(
      v.nullish(
        v.pipe(
          v.number(),
          v.integer("must be a whole number"),
          v.maxValue(MAX_BODY_BYTES, `must be at most ${MAX_BODY_BYTES}`),
        ),
        0,
      ),
      v.transform((size) => (size > 0 ? size : DEFAULT_BODY_BYTES)),
    ),
    contentTypes: v.pipe(
      listOf(text),
      v.transform((types) => (types.length > 0 ? types : defaultTypes)),
    ),
  });
  const headers = v.strictObject({ enabled: flag(false) });
  return v.nullish(v.strictObject({ headers: v.nullish(headers, {}), body: v.nullish(body, {}) }), {});
}

const schema = v.strictObject({
  request: side("application/x-www-form-urlencoded"),
  response: side("text/html"),
  redact: v.nullish(v.array(text)),
});

type Config = v.InferOutput<typeof schema>;

export function configure(input: unknown, setting: Setting): Policy {
  return {
    start: new StandaloneRules(input, setting, (fields, { problems }) => problems.validate(schema, fields)).starter(
      start,
    ),
  };
}

/** Sees what is read from `stream` by whoever reads it. A listener of its own would make the stream flow. */
function overhear(stream: Readable, listener: (chunk: Uint8Array) => void): void {
  const emit = stream.emit.bind(stream);
  stream.emit = (event: string, ...values: unknown[]) => {
    if (event === "data") listener(values[0] as Uint8Array);
    return emit(event, ...values);
  };
}

/** Returns a function that gives the first `maxBytes` that have passed by then. */
function startOf(body: Body, maxBytes: number): () => string | undefined {
  let kept = Buffer.alloc(0);
  const keep = (chunk: Uint8Array): void => {
    if (kept.length < maxBytes) kept = Buffer.concat([kept, chunk.subarray(0, maxBytes - kept.length)]);
  };
  if (body && "stream" in body) overhear(body.stream, keep);
  else if (body) keep(body);
  return () => (kept.length > 0 ? kept.toString() : undefined);
}

function start(config: Config, host: PolicyHost): Filter {
  const defaults = ["authorization", "cookie", "set-cookie", ...host.surroundings.credentialNames];
  const redacted = new Set((config.redact ?? defaults).map((name) => name.toLowerCase()));

  function asJson(headers: HeaderList): string {
    const fields = new Map<string, string>();
    for (let i = 0; i < headers.length; i += 2) {
      const name = (headers[i] as string).toLowerCase();
      fields.set(name, redacted.has(name) ? REDACTED : asUtf8(headers[i + 1] as string));
    }
    return JSON.stringify(Object.fromEntries(fields));
  }

  const withoutCredentials = (query: string): string =>
    query.replace(/(?<=[?&])([^&=]+)=[^&]*/g, (pair, name) =>
      redacted.has(percentDecoded(name).toLowerCase()) ? `${name}=${REDACTED}` : pair,
    );
  const isLogged = ({ body }: Config["request"], type: string): boolean =>
    body.enabled && body.contentTypes.some((wanted) => type.includes(wanted));

  return async (request, next, context) => {
    const { authority, method, path, query, headers, body } = request;
    const fields: LogFields = {};
    if (config.request.headers.enabled) {
      const pseudo = [
        "authority",
        authority,
        "method",
        method,
        "path",
        path + withoutCredentials(query),
        "scheme",
        context.scheme,
      ];
      fields.request_headers = asJson([...headers, ...framingOf(request), ...pseudo]);
    }
    const logsRequest =
      ["POST", "PUT", "PATCH"].includes(method) && isLogged(config.request, getHeader(headers, "content-type") ?? "");
    const requestBody = startOf(logsRequest ? body : undefined, config.request.body.maxSize);

    const response = await next(request);
    // A body that nothing has read is about to be discarded, unless the client is waiting to be asked for it.
    if (
      logsRequest &&
      body &&
      "stream" in body &&
      body.stream.readableFlowing === null &&
      !getHeader(headers, "expect")
    ) {
      body.stream.resume();
    }
    if (config.response.headers.enabled)
      fields.response_headers = asJson([...response.headers, "status", `${response.status}`]);
    const type = getHeader(response.headers, "content-type");
    const logsResponse =
      (type === undefined ? config.response.body.enabled : isLogged(config.response, type)) &&
      !getHeader(response.headers, "content-encoding") &&
      !response.upgrade;
    const responseBody = startOf(logsResponse ? response.body : undefined, config.response.body.maxSize);
    context.annotate(() => ({ ...fields, request_body: requestBody(), response_body: responseBody() }));
    return response;
  };
}
