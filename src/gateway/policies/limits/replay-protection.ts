import { hash } from "node:crypto";
import * as v from "valibot";
import { messageOf } from "../../../base/errors.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { getHeader } from "../../../base/http/headers.ts";
import { failureResponse } from "../../../base/http/message.ts";
import { headerName, text, whole } from "../../../config/fields.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { flag, orDefault, seconds, status } from "../fields.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { asUtf8 } from "../query.ts";
import { StandaloneRules } from "../rules.ts";
import { type RedisConfig, redisFields, redisFor } from "./redis.ts";

const schema = v.pipe(
  v.strictObject({
    force_nonce: flag(true),
    nonce_header: orDefault(v.pipe(headerName, v.toLowerCase()), "X-Higress-Nonce"),
    nonce_ttl: orDefault(seconds, 900),
    nonce_min_length: orDefault(whole(1), 8),
    nonce_max_length: orDefault(whole(1), 128),
    validate_base64: flag(false),
    reject_code: orDefault(status, 429),
    reject_msg: orDefault(text, "Replay Attack Detected"),
    failure_mode_allow: flag(false),
    max_nonces: orDefault(whole(1), 2_000_000),
    redis: v.nullish(redisFields("replay-protection")),
  }),
  v.check((config) => config.nonce_min_length <= config.nonce_max_length, "nonce_min_length is above nonce_max_length"),
);

type Config = v.InferOutput<typeof schema>;

/** Whether the nonce is new. Undefined if its store has failed. */
type Claim = (nonce: string) => Promise<boolean | undefined>;

export function configure(input: unknown, setting: Setting): Policy {
  const read = (fields: unknown, { problems, config: { cluster } }: Setting): Config => {
    const config = problems.validate(schema, fields);
    if (cluster && !config.redis)
      problems.warn([], "without redis, a nonce can be replayed on each other node of the fleet");
    return config;
  };
  return { start: new StandaloneRules(input, setting, read).starter(start) };
}

function claimInRedis({ nonce_ttl }: Config, config: RedisConfig, host: PolicyHost): Claim {
  const redis = redisFor(config, host);
  return async (nonce) => {
    const answer = await redis.send("SET", `${config.key_prefix}:${asUtf8(nonce)}`, "1", "NX", "EX", `${nonce_ttl}`);
    return answer && answer.reply === "OK";
  };
}

function claimOnNode({ nonce_ttl, max_nonces }: Config, host: PolicyHost): Claim {
  return async (nonce) => {
    // Of one length, so that the room for nonces does not depend on what clients send.
    const key = hash("sha256", `${host.name}/${nonce}`, "base64url").slice(0, 22);
    const claim = { site: host.site, key, expiresAt: Date.now() + nonce_ttl * 1000, maxClaims: max_nonces };
    const result = await host.services.stores
      .claim(claim)
      .catch((error) => host.log.throttled("store", "error", `cannot store a nonce: ${messageOf(error)}`));
    // A client can fill the store, so that is not a failure to forgive.
    if (result === "full")
      throw new EdgeError("overloaded", `filter ${host.name}: it holds ${max_nonces} nonces (max_nonces)`);
    return result ? result === "claimed" : undefined;
  };
}

function start(config: Config, host: PolicyHost): Filter {
  const claim = config.redis ? claimInRedis(config, config.redis, host) : claimOnNode(config, host);
  const isValid = (nonce: string): boolean =>
    nonce.length >= config.nonce_min_length &&
    nonce.length <= config.nonce_max_length &&
    (!config.validate_base64 || /^[A-Za-z0-9+/=-]+$/.test(nonce));

  return async (request, next) => {
    const nonce = getHeader(request.headers, config.nonce_header);
    if (!nonce) return config.force_nonce ? host.reject(400, "Missing Required Header") : next(request);
    if (!isValid(nonce)) return host.reject(400, "Invalid Nonce");
    const isNew = await claim(nonce);
    if (isNew ?? config.failure_mode_allow) return next(request);
    if (isNew === false) return host.reject(config.reject_code, config.reject_msg);
    return host.refuse(
      failureResponse(new EdgeError("store-unavailable", `filter ${host.name}: the nonce cannot be checked`)),
    );
  };
}
