import { decodeJwt, type JWTPayload, jwtVerify } from "jose";
import * as v from "valibot";
import { messageOf } from "../../../base/errors.ts";
import { getHeader, isFieldValue, isHostOwned, setHeader } from "../../../base/http/headers.ts";
import { isMapping } from "../../../base/json.ts";
import { headerName, text } from "../../../config/fields.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { asFieldValue, credential, either, listOf, parsedBy, someOf } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { StandaloneRules } from "../rules.ts";
import { localKeys, remoteKeys, type Verifier, verifyWith } from "./key-sets.ts";

/** Where Envoy's JWT filter leaves the claims, and so where other filters look for them. */
const METADATA_KEY = "envoy.filters.http.jwt_authn";

const SIZES = ["256", "384", "512"];
const SYMMETRIC = SIZES.map((size) => `HS${size}`);
const ASYMMETRIC = [...["RS", "PS", "ES"].flatMap((kind) => SIZES.map((size) => kind + size)), "EdDSA", "Ed25519"];

const provider = v.pipe(
  v.strictObject({
    issuer: text,
    audiences: listOf(text),
    jwks_uri: v.nullish(
      v.pipe(
        v.string(),
        v.check((url) => /^https?:$/.test(URL.parse(url)?.protocol ?? ""), "must be an http:// or https:// URL"),
      ),
    ),
    jwks: v.nullish(v.pipe(v.unknown(), parsedBy(localKeys))),
    secret: v.nullish(credential),
    algorithms: listOf(v.picklist([...SYMMETRIC, ...ASYMMETRIC])),
  }),
  v.check(
    ({ jwks_uri, jwks, secret }) => [jwks_uri, jwks, secret].filter(Boolean).length === 1,
    "must have exactly one of jwks_uri, jwks and secret",
  ),
  v.check(
    ({ secret, algorithms }) => algorithms.every((name) => (secret ? SYMMETRIC : ASYMMETRIC).includes(name)),
    "a secret takes only the HS algorithms, and a key set only the others",
  ),
);

const claimHeader = v.pipe(
  headerName,
  v.toLowerCase(),
  v.check((name) => name !== "host" && !isHostOwned(name), "only the node may set this header"),
);

const schema = v.strictObject({
  providers: someOf(provider),
  claims_to_headers: v.nullish(
    either(
      Array.isArray,
      v.array(v.strictObject({ claim: text, header: claimHeader })),
      v.pipe(
        v.record(v.string(), claimHeader),
        v.transform((headers) => Object.entries(headers).map(([claim, header]) => ({ claim, header }))),
      ),
    ),
    [],
  ),
});

type Config = v.InferOutput<typeof schema>;

export function configure(input: unknown, setting: Setting): Policy {
  const rules = new StandaloneRules(input, setting, (fields, { problems }) => problems.validate(schema, fields));
  const reservedHeaders = rules.all.flatMap((config) => config.claims_to_headers.map(({ header }) => header));
  return { reservedHeaders, start: rules.starter(start) };
}

function verifierOf(config: Config["providers"][number], host: PolicyHost): Verifier {
  const { issuer, audiences, jwks, jwks_uri, secret, algorithms } = config;
  const options = {
    issuer,
    algorithms: algorithms.length > 0 ? algorithms : secret ? SYMMETRIC : ASYMMETRIC,
    ...(audiences.length > 0 && { audience: audiences }),
  };
  if (jwks) return (token) => verifyWith(token, jwks, options);
  if (jwks_uri) {
    const keys = remoteKeys(jwks_uri, host);
    return (token) => keys.verify(token, options);
  }
  const key = secret && host.reveal(secret);
  return async (token) => {
    if (!key) throw new Error("the provider's secret is missing");
    return (await jwtVerify(token, key, options)).payload;
  };
}

function start({ providers, claims_to_headers }: Config, host: PolicyHost): Filter {
  const verifiers = providers.map((config) => ({ issuer: config.issuer, verify: verifierOf(config, host) }));

  async function claimsOf(token: string): Promise<JWTPayload> {
    const { iss } = decodeJwt(token);
    let failure: unknown = new Error("no provider has its issuer");
    for (const { verify } of verifiers.filter(({ issuer }) => issuer === iss)) {
      try {
        return await verify(token);
      } catch (error) {
        failure = error;
      }
    }
    throw failure;
  }

  return async (request, next) => {
    const token = /^bearer +(\S+)$/i.exec(getHeader(request.headers, "authorization") ?? "")?.[1];
    if (token === undefined) return host.reject(401, "Jwt is missing", ["www-authenticate", "Bearer"]);
    const claims = await claimsOf(token).catch((error) => {
      host.log.throttled("token", "debug", `a token was refused: ${messageOf(error).slice(0, 200)}`, {
        request_id: request.id,
      });
    });
    if (!claims) return host.reject(401, "Jwt verification fails", ["www-authenticate", "Bearer"]);
    let { headers } = request;
    for (const { claim, header } of claims_to_headers) {
      const value = headerOf(claims, claim);
      if (value !== undefined) headers = setHeader(headers, header, value);
    }
    return next({
      ...request,
      headers,
      metadata: { ...request.metadata, [METADATA_KEY]: { [`${claims.iss}`]: claims } },
    });
  };
}

/** A name with dots that no claim has reaches into nested ones. What is not text is sent as JSON. */
function headerOf(claims: JWTPayload, name: string): string | undefined {
  const step = (value: unknown, key: string): unknown =>
    isMapping(value) && Object.hasOwn(value, key) ? value[key] : undefined;
  const value = step(claims, name) ?? name.split(".").reduce(step, claims);
  if (value === undefined || value === null) return undefined;
  const sent = asFieldValue(typeof value === "string" ? value : JSON.stringify(value));
  return isFieldValue(sent) ? sent : undefined;
}
