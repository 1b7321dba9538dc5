/** Higress's Redis calls. */

import { Buffer } from "node:buffer";
import { messageOf } from "../../../../base/errors.ts";
import { loginFor, objectionTo, RedisLink } from "../../../capabilities/redis.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { headText } from "../../filter/header-map.ts";
import { Status } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { giveNumber, type Host, refuse, upstreamOf } from "./helpers.ts";

const MAX_LINKS = 512;
const RedisStatus = { ok: 0, networkError: 1 } as const;

/** The SDK appends options, such as `?db=1`, to the cluster's name when it initialises a client. */
function clusterOf(host: Host, pointer: number, length: number): [name: string, options: URLSearchParams] {
  const [name = "", options] = headText(host, pointer, length).split("?");
  return [name, new URLSearchParams(options)];
}

export const imports: HostModule<VmCall> = {
  proxy_redis_init(
    host,
    cluster: number,
    clusterLength: number,
    user: number,
    userLength: number,
    password: number,
    passwordLength: number,
    timeoutMs: number,
  ) {
    const { call, memory } = host;
    const { resources } = call.vm;
    const { fetch_timeout_ms, fetch_bytes } = call.guest.grants.limits;
    const [name, options] = clusterOf(host, cluster, clusterLength);
    const url = upstreamOf(host, name);
    if (!url?.protocol.startsWith("redis")) {
      return refuse(host, `upstreams has no Redis server named "${name}"; add it there, with a redis:// URL`);
    }
    if (!resources.has(name) && resources.size >= MAX_LINKS) return refuse(host, `it has ${MAX_LINKS} Redis clients`);
    resources.get(name)?.close();
    const link = new RedisLink({
      url,
      ...loginFor(url, {
        username: memory.text(user, userLength),
        password: memory.text(password, passwordLength),
        database: options.get("db") ?? undefined,
      }),
      timeoutMs: Math.min(timeoutMs >>> 0 || fetch_timeout_ms, fetch_timeout_ms),
      maxReplyBytes: fetch_bytes,
    });
    resources.set(name, link);
    return Status.ok;
  },

  proxy_redis_call(host, cluster: number, clusterLength: number, pointer: number, length: number, tokenOut: number) {
    const { call, memory } = host;
    const [name] = clusterOf(host, cluster, clusterLength);
    const link = call.vm.resources.get(name);
    if (!(link instanceof RedisLink)) return refuse(host, `proxy_redis_init has not been called for "${name}"`);
    if (length >>> 0 > call.guest.grants.limits.fetch_bytes)
      return refuse(host, "the query is over limits.fetch_bytes");
    const query = Buffer.from(memory.bytes(pointer, length));
    const objection = objectionTo(query);
    if (objection) return refuse(host, objection);
    const token = call.vm.callOut(call, "proxy_on_redis_call_response", async () => {
      try {
        const body = await link.call(query);
        return [{ body }, RedisStatus.ok, body.length];
      } catch (error) {
        call.warn(`a call to the Redis server "${name}" failed: ${messageOf(error)}`);
        return [{ body: new Uint8Array(0) }, RedisStatus.networkError, 0];
      }
    });
    return giveNumber(host, token, tokenOut, Status.internalFailure);
  },
};
