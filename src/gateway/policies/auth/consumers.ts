/** What key-auth, basic-auth and hmac-auth share: who is checked where, who is allowed, and the consumer's header. */
import { hash } from "node:crypto";
import * as v from "valibot";
import { setHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { text } from "../../../config/fields.ts";
import type { Problems } from "../../../config/problems.ts";
import { nearest } from "../../../config/suggest.ts";
import { asFieldValue, credential, headerValue, listOf, someOf } from "../fields.ts";
import type { PolicyHost } from "../policy-host.ts";
import { asUtf8 } from "../query.ts";
import type { Part } from "../rules.ts";

export const CONSUMER_HEADER = "x-mse-consumer";

/** Names as they are sent in that header. Undefined allows every consumer. */
export type Allowed = ReadonlySet<string> | undefined;

export const consumerName = v.pipe(text, headerValue);

export const sharedFields = {
  global_auth: v.nullish(v.boolean()),
  consumers: someOf(v.strictObject({ name: consumerName, credential })),
};

export type Consumer = v.InferOutput<typeof sharedFields.consumers>[number];

/** Whether requests that match no rule are checked. */
export function checksUnmatched(globalAuth: boolean | null | undefined, rules: number, problems: Problems): boolean {
  if (globalAuth === false && rules === 0)
    problems.warn(["global_auth"], "is false with no rule, so nothing is checked");
  return globalAuth ?? rules === 0;
}

export function checkUnique(values: readonly unknown[], problems: Problems, list: string, field: string): void {
  const seen = new Set<string>();
  for (const [index, value] of values.map((entry) => JSON.stringify(entry)).entries()) {
    if (seen.has(value)) problems.error([list, index, field], "an earlier entry has the same; give each its own");
    seen.add(value);
  }
}

export function allowedAmong(allow: readonly string[], names: ReadonlySet<string>, problems: Problems): Allowed {
  const allowed = allow.map(asFieldValue);
  for (const [index, name] of allowed.entries()) {
    if (names.has(name)) continue;
    const suggestion = asUtf8(nearest(name, names) ?? "");
    problems.error(["allow", index], `no consumer is named "${allow[index]}"; the nearest is "${suggestion}"`);
  }
  return new Set(allowed);
}

/** Reads a rule of key-auth or basic-auth. */
export function readAllow({ fields, setting: { problems } }: Part, names: ReadonlySet<string>): Allowed {
  const { allow } = problems.validate(v.strictObject({ allow: listOf(text) }), fields);
  if (allow.length === 0) problems.error(["allow"], "must name a consumer");
  return allowedAmong(allow, names, problems);
}

/** Finds a consumer by the hash of its credential, so that the time taken says nothing of any credential. */
export class CredentialIndex {
  private readonly names = new Map<string, string>();

  constructor(consumers: readonly Consumer[], host: PolicyHost) {
    for (const { name, credential } of consumers) {
      const bytes = host.reveal(credential);
      if (bytes) this.names.set(digestOf(bytes.toString("latin1")), name);
    }
  }

  /** Each character stands for one byte. */
  find(presented: string): string | undefined {
    return this.names.get(digestOf(presented));
  }
}

function digestOf(bytes: string): string {
  return hash("sha256", bytes, "base64");
}

export function asConsumer(request: EdgeRequest, name: string): EdgeRequest {
  request.headers = setHeader(request.headers, CONSUMER_HEADER, name);
  return request;
}
