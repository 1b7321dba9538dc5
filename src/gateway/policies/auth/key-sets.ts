import { createLocalJWKSet, errors, type JWTPayload, type JWTVerifyOptions, jwtVerify } from "jose";
import { messageOf } from "../../../base/errors.ts";
import type { SharedDocument } from "../../../base/threads/shared-document.ts";
import { upstreamNamed } from "../../../config/upstreams.ts";
import type { PolicyHost } from "../policy-host.ts";
import { callService } from "../service-call.ts";

const FRESH_MS = 5 * 60_000;
/** Any client can present an unknown key, which must not become a flood of requests to the provider. */
const MIN_FETCH_INTERVAL_MS = 1000;
const FETCH_TIMEOUT_MS = 5000;
const MAX_KEY_SET_BYTES = 8 * 1024 * 1024;

type KeySet = ReturnType<typeof createLocalJWKSet>;

/** Rejects unless the token is valid. */
export type Verifier = (token: string) => Promise<JWTPayload>;

export function localKeys(input: unknown): KeySet {
  try {
    return createLocalJWKSet(typeof input === "string" ? JSON.parse(input) : input);
  } catch {
    throw new Error('must be a JSON Web Key Set, such as {"keys": [...]}');
  }
}

export async function verifyWith(token: string, keys: KeySet, options: JWTVerifyOptions): Promise<JWTPayload> {
  try {
    return (await jwtVerify(token, keys, options)).payload;
  } catch (error) {
    if (!(error instanceof errors.JWKSMultipleMatchingKeys)) throw error;
    for await (const key of error) {
      const result = await jwtVerify(token, key, options).catch(() => undefined);
      if (result) return result.payload;
    }
    throw error;
  }
}

/** For use while the policy starts. */
export function remoteKeys(uri: string, host: PolicyHost): RemoteKeys {
  // A reload that leaves the provider as it was keeps its keys, so the room for them must not depend on a setting.
  const keys = host.shareDocument(["jwks", uri], MAX_KEY_SET_BYTES, localKeys);
  return host.keep(["jwks", uri], () => new RemoteKeys(new URL(uri), host, keys));
}

/** A provider's published keys. The last good set goes on serving while the provider is down. */
class RemoteKeys {
  private fetching: Promise<void> | undefined;
  private triedAt = Number.NEGATIVE_INFINITY;

  constructor(
    private readonly url: URL,
    private readonly host: PolicyHost,
    private readonly keys: SharedDocument<KeySet>,
  ) {}

  async verify(token: string, options: JWTVerifyOptions): Promise<JWTPayload> {
    const known = this.keys.current;
    if (known) {
      if (this.keys.ageMs > FRESH_MS) void this.refresh();
      try {
        return await verifyWith(token, known, options);
      } catch (error) {
        if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      }
    }
    await this.refresh();
    const fetched = this.keys.current;
    if (!fetched) throw new Error("the provider's keys have not been fetched");
    return verifyWith(token, fetched, options);
  }

  private refresh(): Promise<void> | undefined {
    if (this.fetching || performance.now() - this.triedAt < MIN_FETCH_INTERVAL_MS) return this.fetching;
    this.triedAt = performance.now();
    this.fetching = this.fetch()
      .catch((error) =>
        this.host.log.throttled("keys", "error", `${this.url.origin} gave no keys: ${messageOf(error)}`),
      )
      .finally(() => {
        this.fetching = undefined;
      });
    return this.fetching;
  }

  private async fetch(): Promise<void> {
    const { url, host } = this;
    const maxBytes = Math.min(host.surroundings.limits.fetch_bytes, MAX_KEY_SET_BYTES);
    const response = await callService(host, {
      server: upstreamNamed(host.surroundings.upstreams, url.host, url.hostname) ?? url,
      ...{ host: url.host, method: "GET", target: url.pathname + url.search },
      ...{ headers: ["accept", "application/json"], timeoutMs: FETCH_TIMEOUT_MS, maxBytes },
    });
    if (!response) return;
    if (response.status !== 200) throw new Error(`it answered ${response.status}`);
    this.keys.store(response.body);
  }
}
