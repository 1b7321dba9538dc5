import { Buffer } from "node:buffer";
import type { HttpClient } from "../../base/http/client.ts";
import type { HeaderList } from "../../base/http/headers.ts";
import type { EdgeResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { increment } from "../../base/telemetry/metrics.ts";
import type { Limits } from "../../config/guest-schema.ts";
import type { Tally } from "../../stores/peers.ts";
import type { StoreService } from "../../stores/service.ts";
import type { Credential } from "./fields.ts";

/** Rate-limit counts on their way to and from the other members. */
export interface TallyExchange {
  send(tallies: Tally[]): void;
  /** By the ID of a limit. */
  readonly receivers: Map<string, (tally: Tally) => void>;
}

export interface PolicyServices {
  log: Logger;
  stores: StoreService;
  client: HttpClient;
  /** Present on a node that is in a cluster. */
  fleet: TallyExchange | undefined;
}

/** What may differ between two starts of one policy. */
export interface Surroundings {
  limits: Limits;
  upstreams: Record<string, string>;
  secrets: ReadonlyMap<string, Uint8Array>;
  /** Those of every policy of the site. */
  credentialNames: string[];
}

/** A resource that is dropped gets this long to finish what requests under way have asked of it. */
const CLOSE_DELAY_MS = 60_000;

interface Resource {
  close?(): void;
}

/** The node as one policy sees it. It lasts for as long as the site has a policy of that name and kind. */
export class PolicyHost {
  readonly log: Logger;
  /** By status. */
  readonly rejections = new Map<number, number>();
  /** Calls to other servers that are under way. */
  calls = 0;
  /** Of the bodies that it has buffered. */
  heldBytes = 0;
  private resources = new Map<string, Resource>();
  private earlier = new Map<string, Resource>();

  constructor(
    readonly site: string,
    readonly name: string,
    readonly services: PolicyServices,
    public surroundings: Surroundings,
  ) {
    this.log = services.log.with({ site, filter: name });
  }

  /** Runs `start`. What the previous start kept and this one does not is closed. */
  restart<T>(surroundings: Surroundings, start: () => T): T {
    [this.surroundings, this.earlier, this.resources] = [surroundings, this.resources, new Map()];
    const started = start();
    for (const [key, resource] of this.earlier) {
      if (!this.resources.has(key)) setTimeout(() => resource.close?.(), CLOSE_DELAY_MS).unref();
    }
    this.earlier = new Map();
    return started;
  }

  /** Counters, connections and caches, which a reload keeps as long as `identity` is the same. For use while starting. */
  keep<T extends object>(identity: unknown[], create: () => T & Resource): T {
    const key = JSON.stringify(identity);
    const resource = this.resources.get(key) ?? this.earlier.get(key) ?? create();
    this.resources.set(key, resource);
    return resource as T;
  }

  /** Undefined for a secret that has not been deployed. What depends on it must then admit nobody. */
  reveal(credential: Credential): Buffer | undefined {
    if (typeof credential === "string") return Buffer.from(credential);
    const secret = this.surroundings.secrets.get(credential.secret);
    if (secret) return Buffer.from(secret);
    const remedy = 'add it under secrets, or with "edged secret set"';
    this.log.throttled("secret", "warn", `the site has no secret "${credential.secret}"; ${remedy}`);
    return undefined;
  }

  /** A plain-text answer, counted as a rejection. */
  reject(status: number, body: string, headers: HeaderList = []): Promise<EdgeResponse> {
    return this.refuse({ status, headers: ["content-type", "text/plain", ...headers], body: Buffer.from(body) });
  }

  refuse(response: EdgeResponse): Promise<EdgeResponse> {
    increment(this.rejections, response.status);
    return Promise.resolve(response);
  }
}
