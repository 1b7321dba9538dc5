import * as v from "valibot";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { text } from "../../../config/fields.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { flag, someOf } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { queryValues } from "../query.ts";
import { byRules, mapRules, splitRules } from "../rules.ts";
import {
  type Allowed,
  asConsumer,
  CONSUMER_HEADER,
  CredentialIndex,
  checksUnmatched,
  checkUnique,
  readAllow,
  sharedFields,
} from "./consumers.ts";

const CHALLENGE = ["www-authenticate", "Key realm=MSE Gateway"];

const schema = v.pipe(
  v.strictObject({ ...sharedFields, keys: someOf(text), in_header: flag(true), in_query: flag(true) }),
  v.check((config) => config.in_header || config.in_query, "one of in_header and in_query must be true"),
);

export function configure(input: unknown, setting: Setting): Policy {
  const { problems } = setting;
  const { global, rules } = splitRules(input, setting);
  const { consumers, keys, in_header, in_query, global_auth } = problems.validate(schema, global.fields);
  checkUnique(
    consumers.map(({ credential }) => credential),
    problems,
    "consumers",
    "credential",
  );
  const names = new Set(consumers.map(({ name }) => name));
  const allowed = mapRules(rules, (rule) => readAllow(rule, names));
  const isGlobal = checksUnmatched(global_auth, rules.length, problems);
  const headerNames = in_header ? keys.map((key) => key.toLowerCase()) : [];
  const parameters = in_query ? [...new Set(keys)] : [];

  function presentedBy({ headers, query }: EdgeRequest): string[] {
    const found: string[] = [];
    for (let i = 0; i < headers.length; i += 2) {
      const value = headers[i + 1] as string;
      if (value !== "" && headerNames.includes((headers[i] as string).toLowerCase())) found.push(value);
    }
    return found.length > 0 ? found : parameters.flatMap((name) => queryValues(query, name));
  }

  function start(host: PolicyHost): Filter {
    const index = new CredentialIndex(consumers, host);
    const deny = (status: number, why: string) =>
      host.reject(status, `Request denied by Key Auth check. ${why}`, CHALLENGE);
    const admitting =
      (allow: Allowed): Filter =>
      (request, next) => {
        const presented = presentedBy(request);
        if (presented.length > 1) return deny(401, "Multiple API keys found in request");
        if (presented[0] === undefined) return deny(401, "No API key found in request");
        const name = index.find(presented[0]);
        if (name === undefined) return deny(401, "Invalid API key");
        return allow?.has(name) === false ? deny(403, "Unauthorized consumer") : next(asConsumer(request, name));
      };
    return byRules(mapRules(allowed, admitting), isGlobal ? admitting(undefined) : undefined);
  }
  return { reservedHeaders: [CONSUMER_HEADER], credentialNames: keys, start };
}
