import { Buffer } from "node:buffer";
import type { HeaderList } from "../../base/http/headers.ts";
import type { EdgeResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { increment } from "../../base/telemetry/metrics.ts";
import {
  countsByteLength,
  KIB_UNIT,
  openCounts,
  type SharedCount,
  type ThreadPlace,
} from "../../base/threads/shared-count.ts";
import { SharedDocument } from "../../base/threads/shared-document.ts";
import type { Limits } from "../../config/guest-schema.ts";
import type { Claim, ClaimResult } from "../../stores/claims.ts";
import type { Tally } from "../../stores/peers.ts";
import type { Credential } from "./fields.ts";

/** Rate-limit counts on their way to and from the other members. */
export interface TallyExchange {
  send(tallies: Tally[]): void;
  /** By the ID of a limit. */
  readonly receivers: Map<string, (tally: Tally) => void>;
}

/** What policies keep in the store Worker, which is its one owner for all threads. */
export interface PolicyStores {
  claim(claim: Claim): Promise<ClaimResult>;
  maskingKey(): Promise<Uint8Array>;
}

export interface PolicyServices {
  log: Logger;
  stores: PolicyStores;
  place: ThreadPlace;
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

const POLICY_COUNTS = {
  /** Calls to other servers that are under way. */
  calls: 1,
  /** Bodies that wait for the masking Worker. */
  jobs: 1,
  /** Of the bodies that it has buffered. */
  heldBytes: KIB_UNIT,
} as const;

/** What a policy shares between the gateway threads. The main thread makes it, and the others are given it. */
export type PolicyMemory = Map<string, SharedArrayBuffer>;

interface Resource {
  close?(): void;
}

/** The node as one policy sees it on one thread. It lasts for as long as the site has a policy of that name and kind. */
export class PolicyHost {
  readonly log: Logger;
  /** By status. */
  readonly rejections = new Map<number, number>();
  /** Of all threads. */
  readonly counts: Record<keyof typeof POLICY_COUNTS, SharedCount>;
  memory: PolicyMemory = new Map();
  private offered: PolicyMemory;
  private resources = new Map<string, Resource>();
  private earlier = new Map<string, Resource>();

  constructor(
    readonly site: string,
    readonly name: string,
    readonly services: PolicyServices,
    public surroundings: Surroundings,
    memory: PolicyMemory | undefined,
  ) {
    this.log = services.log.with({ site, filter: name });
    this.offered = memory ?? this.memory;
    this.counts = openCounts(this.shareCounts(), POLICY_COUNTS, services.place.index);
  }

  /** Runs `start`. What the previous start kept and this one does not is closed. */
  restart<T>(surroundings: Surroundings, memory: PolicyMemory | undefined, start: () => T): T {
    [this.surroundings, this.earlier, this.resources] = [surroundings, this.resources, new Map()];
    [this.offered, this.memory] = [memory ?? this.memory, new Map()];
    this.shareCounts();
    const started = start();
    this.offered = this.memory;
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

  /** Memory that is the same on every thread, and that a reload keeps as `keep` does. For use while starting. */
  share(identity: unknown[], bytes: number): SharedArrayBuffer {
    const key = JSON.stringify(identity);
    const memory = this.memory.get(key) ?? this.offered.get(key) ?? new SharedArrayBuffer(bytes);
    this.memory.set(key, memory);
    return memory;
  }

  /** A document of up to `maxBytes` that one thread fetches and all then have. For use while starting. */
  shareDocument<Value>(identity: unknown[], maxBytes: number, parse: (text: string) => Value): SharedDocument<Value> {
    return new SharedDocument(this.share([...identity, maxBytes], SharedDocument.byteLength(maxBytes)), parse);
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

  private shareCounts(): SharedArrayBuffer {
    return this.share(["counts"], countsByteLength(POLICY_COUNTS, this.services.place.count));
  }
}
