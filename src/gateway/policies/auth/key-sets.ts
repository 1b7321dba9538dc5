import { createLocalJWKSet, errors, type JWTPayload, type JWTVerifyOptions, jwtVerify } from "jose";
import { messageOf } from "../../../base/errors.ts";
import { upstreamNamed } from "../../../config/upstreams.ts";
import type { PolicyHost } from "../policy-host.ts";
import { callService } from "../service-call.ts";

const FRESH_MS = 5 * 60_000;
/** Any client can present an unknown key, which must not become a flood of requests to the provider. */
const MIN_FETCH_INTERVAL_MS = 1000;
const FETCH_TIMEOUT_MS = 5000;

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

/** A provider's published keys. The last good set goes on serving while the provider is down. */
export class RemoteKeys {
  private keys: KeySet | undefined;
  private fetching: Promise<void> | undefined;
  private triedAt = Number.NEGATIVE_INFINITY;
  private fetchedAt = 0;

  constructor(
    private readonly url: URL,
    private readonly host: PolicyHost,
  ) {}

  async verify(token: string, options: JWTVerifyOptions): Promise<JWTPayload> {
    if (this.keys) {
      if (performance.now() - this.fetchedAt > FRESH_MS) void this.refresh();
      try {
        return await verifyWith(token, this.keys, options);
      } catch (error) {
        if (!(error instanceof errors.JWKSNoMatchingKey)) throw error;
      }
    }
    await this.refresh();
    if (!this.keys) throw new Error("the provider's keys have not been fetched");
    return verifyWith(token, this.keys, options);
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
    const response = await callService(host, {
      server: upstreamNamed(host.surroundings.upstreams, url.host, url.hostname) ?? url,
      ...{ host: url.host, method: "GET", target: url.pathname + url.search },
      ...{ headers: ["accept", "application/json"], timeoutMs: FETCH_TIMEOUT_MS },
    });
    if (!response) return;
    if (response.status !== 200) throw new Error(`it answered ${response.status}`);
    this.keys = localKeys(response.body.toString());
    this.fetchedAt = performance.now();
  }
}
