import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import * as v from "valibot";
import { bodyLength } from "../../../base/http/body.ts";
import { getHeader } from "../../../base/http/headers.ts";
import type { EdgeRequest } from "../../../base/http/message.ts";
import { text } from "../../../config/fields.ts";
import type { Problems } from "../../../config/problems.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { bufferBody } from "../bodies.ts";
import { asFieldValue, type Credential, credential, flag, listOf, someOf } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { byRules, mapRules, type Part, splitRules } from "../rules.ts";
import {
  type Allowed,
  allowedAmong,
  asConsumer,
  CONSUMER_HEADER,
  checksUnmatched,
  checkUnique,
  consumerName,
} from "./consumers.ts";
import { isSignatureOf, MAX_PARAMETERS, signedAt, stringsToSign } from "./hmac-signature.ts";

const MAX_BODY_BYTES = 32 * 1024 * 1024;
const MAX_ERROR_MESSAGE_BYTES = 8192;

const signers = {
  consumers: v.nullish(someOf(v.strictObject({ key: text, secret: credential, name: consumerName }))),
  credentials: v.nullish(someOf(v.strictObject({ key: text, secret: credential }))),
  date_offset: v.nullish(v.number()),
};
const globalSchema = v.strictObject({ ...signers, global_auth: v.nullish(v.boolean()) });
const ruleSchema = v.strictObject({ ...signers, allow: listOf(text), _disable_: flag(false) });

interface Signer {
  key: string;
  secret: Credential;
  name?: string;
}

interface Check {
  signers: Signer[];
  allow: Allowed;
  /** 0 or less checks no time. */
  skewSeconds: number;
}

type Rejection = [status: number, body: string, headers?: string[]];

function signersOf(config: v.InferOutput<typeof globalSchema>, problems: Problems): Signer[] | undefined {
  const { consumers, credentials } = config;
  if (consumers && credentials) problems.error(["credentials"], "cannot stand beside consumers; keep one of the two");
  const listed = consumers ?? credentials ?? undefined;
  checkUnique(listed?.map(({ key }) => key) ?? [], problems, consumers ? "consumers" : "credentials", "key");
  return listed;
}

export function configure(input: unknown, setting: Setting): Policy {
  const { problems } = setting;
  const { global, rules } = splitRules(input, setting);
  const config = problems.validate(globalSchema, global.fields);
  const shared: Check = {
    signers: signersOf(config, problems) ?? [],
    allow: undefined,
    skewSeconds: config.date_offset ?? 0,
  };
  const names = new Set(shared.signers.flatMap(({ name }) => name ?? []));
  const isGlobal = checksUnmatched(config.global_auth, rules.length, problems);
  if (shared.signers.length === 0 && (isGlobal || rules.length === 0)) problems.error(["consumers"], "is required");

  function readRule({ fields, setting: { problems: own } }: Part): Check | undefined {
    const rule = own.validate(ruleSchema, fields);
    if (rule._disable_) return undefined;
    const skewSeconds = rule.date_offset ?? shared.skewSeconds;
    const listed = signersOf(rule, own);
    if (listed) return { signers: listed, allow: undefined, skewSeconds };
    if (shared.signers.length === 0) own.error(["consumers"], "is required, here or at the top");
    if (names.size > 0 && rule.allow.length === 0) own.warn(["allow"], "is empty, so the rule admits nobody");
    return { ...shared, skewSeconds, allow: names.size > 0 ? allowedAmong(rule.allow, names, own) : undefined };
  }
  const checks = mapRules(rules, readRule);

  function start(host: PolicyHost): Filter {
    const indices = new Map<Signer[], SignerIndex>();
    const filterOf = (check: Check | undefined): Filter => {
      if (!check) return (request, next) => next(request);
      const index = indices.get(check.signers) ?? indexOf(check.signers, host);
      indices.set(check.signers, index);
      return async (request, next, { sentPath }) => {
        const signer = index.get(getHeader(request.headers, "x-ca-key") ?? "");
        if (!signer?.secret) return host.reject(401, "Invalid Key");
        if (check.allow?.has(signer.name ?? "") === false) return host.reject(403, "Unauthorized Consumer");
        const rejection = await verify(host, request, sentPath, signer.secret, check.skewSeconds);
        if (rejection) return host.reject(...rejection);
        return next(signer.name === undefined ? request : asConsumer(request, signer.name));
      };
    };
    return byRules(mapRules(checks, filterOf), isGlobal ? filterOf(shared) : undefined);
  }
  return { reservedHeaders: [CONSUMER_HEADER], credentialNames: ["x-ca-signature"], start };
}

type SignerIndex = Map<string, { name: string | undefined; secret: Buffer | undefined }>;

function indexOf(listed: readonly Signer[], host: PolicyHost): SignerIndex {
  return new Map(listed.map(({ key, name, secret }) => [asFieldValue(key), { name, secret: host.reveal(secret) }]));
}

async function verify(
  host: PolicyHost,
  request: EdgeRequest,
  path: string,
  secret: Buffer,
  skewSeconds: number,
): Promise<Rejection | undefined> {
  const { method, headers } = request;
  const isForm = getHeader(headers, "content-type")?.toLowerCase().includes("application/x-www-form-urlencoded");
  let pairs = request.query.slice(1).split("&");
  if (isForm) {
    const body = await checkedBody(host, request);
    if (Array.isArray(body)) return body;
    const fields = body.toString("latin1").split("&", MAX_PARAMETERS + 1);
    if (fields.length > MAX_PARAMETERS) return [413, "Payload Too Large"];
    pairs = pairs.concat(fields);
  }

  const signature = getHeader(headers, "x-ca-signature");
  if (!signature) return [401, "Empty Signature"];
  const isTimely = Math.abs(Math.floor(Date.now() / 1000) - Math.floor(signedAt(headers) / 1000)) <= skewSeconds;
  if (skewSeconds > 0 && !isTimely) return [400, "Invalid Date"];
  const candidates = stringsToSign({ method, path, headers, pairs });
  if (!candidates.some((candidate) => isSignatureOf(signature, candidate, secret, headers))) {
    const shown = `${candidates[0]}`.slice(0, MAX_ERROR_MESSAGE_BYTES).replace(/[^\t\x20-\x7e\x80-\xff]/g, "#");
    return [400, "Invalid Signature", ["x-ca-error-message", `Server StringToSign:\`${shown}\``]];
  }

  const body = isForm || !getHeader(headers, "content-md5") ? undefined : await checkedBody(host, request);
  return Array.isArray(body) ? body : undefined;
}

/** Buffers the request's body, and holds it to its `Content-MD5`. */
async function checkedBody(host: PolicyHost, request: EdgeRequest): Promise<Buffer | Rejection> {
  const { body_bytes } = host.surroundings.limits;
  const body = await bufferBody(host, request, request.body, Math.min(body_bytes, MAX_BODY_BYTES));
  if (!body) {
    const isOverOwnLimit = body_bytes >= MAX_BODY_BYTES || (bodyLength(request.body) ?? 0) > MAX_BODY_BYTES;
    return [413, isOverOwnLimit ? "Request Body Too Large" : "Payload Too Large"];
  }
  request.body = body.length > 0 ? body : undefined;
  const digest = getHeader(request.headers, "content-md5");
  if (digest && (body.length === 0 || hash("md5", body, "base64") !== digest)) return [400, "Invalid Content-MD5"];
  return Buffer.from(body.buffer, body.byteOffset, body.length);
}
