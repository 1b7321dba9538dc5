import { Buffer } from "node:buffer";
import * as v from "valibot";
import { getHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { isMapping } from "../../../base/json.ts";
import { text } from "../../../config/fields.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { credential, headerValue } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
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

const CHALLENGE = ["www-authenticate", "Basic realm=MSE Gateway"];

/** Undefined without the Basic scheme; empty, which is nobody's credential, if what follows it is not base64. */
function presentedBy({ headers }: EdgeRequest): string | undefined {
  const encoded = /^basic(?: +(.*))?$/i.exec(getHeader(headers, "authorization") ?? "");
  if (!encoded) return undefined;
  return /^[A-Za-z0-9+/]+={0,2}$/.test(encoded[1] ?? "")
    ? Buffer.from(encoded[1] ?? "", "base64").toString("latin1")
    : "";
}

export function configure(input: unknown, setting: Setting): Policy {
  if (isMapping(input) && "username" in input) return singleUser(input, setting);
  const { problems } = setting;
  const { global, rules } = splitRules(input, setting);
  const { consumers, global_auth } = problems.validate(v.strictObject(sharedFields), global.fields);
  const credentials = consumers.map((consumer) => consumer.credential);
  checkUnique(credentials, problems, "consumers", "credential");
  for (const [index, written] of credentials.entries()) {
    if (typeof written !== "string" || written.includes(":")) continue;
    problems.error(["consumers", index, "credential"], "must be user:password");
  }
  const names = new Set(consumers.map(({ name }) => name));
  const allowed = mapRules(rules, (rule) => readAllow(rule, names));
  const isGlobal = checksUnmatched(global_auth, rules.length, problems);

  function start(host: PolicyHost): Filter {
    const index = new CredentialIndex(consumers, host);
    const deny = (status: number, why: string) =>
      host.reject(status, `Request denied by Basic Auth check. ${why}`, CHALLENGE);
    const admitting =
      (allow: Allowed): Filter =>
      (request, next) => {
        const presented = presentedBy(request);
        if (presented === undefined) return deny(401, "No Basic Authentication information found.");
        const name = presented.includes(":") ? index.find(presented) : undefined;
        if (name === undefined) return deny(401, "Invalid username and/or password.");
        return allow?.has(name) === false ? deny(403, "Unauthorized consumer.") : next(asConsumer(request, name));
      };
    return byRules(mapRules(allowed, admitting), isGlobal ? admitting(undefined) : undefined);
  }
  return { reservedHeaders: [CONSUMER_HEADER], start };
}

function singleUser(input: unknown, { problems }: Setting): Policy {
  const schema = v.strictObject({
    username: text,
    password: credential,
    realm: v.nullish(headerValue, "Restricted Area"),
  });
  const { username, password, realm } = problems.validate(schema, input);
  const challenge = ["www-authenticate", `Basic realm="${realm.replace(/["\\]/g, "\\$&")}"`];
  return {
    start(host) {
      const revealed = host.reveal(password);
      const index = new CredentialIndex(
        revealed ? [{ name: username, credential: `${username}:${revealed}` }] : [],
        host,
      );
      return (request, next) =>
        index.find(presentedBy(request) ?? "") === undefined
          ? host.reject(401, "Authentication required", challenge)
          : next(request);
    },
  };
}
