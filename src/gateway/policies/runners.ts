import { isDeepStrictEqual } from "node:util";
import { hasHeader, omitHeaders } from "../../base/http/headers.ts";
import type { Limits, PolicyName } from "../../config/guest-schema.ts";
import { secretsNow } from "../../config/secret-versions.ts";
import type { Filter } from "../../guests/filters/chain.ts";
import type { Policy, PolicySource } from "./policy.ts";
import { PolicyHost, type PolicyMemory, type PolicyServices, type Surroundings } from "./policy-host.ts";

/** A policy of one site, with its configuration checked. */
export interface PlannedPolicy {
  site: string;
  name: string;
  use: PolicyName;
  limits: Limits;
  policy: Policy;
  source: PolicySource;
  /** Undefined on the main thread. */
  memory?: PolicyMemory;
}

export interface RunningPolicy extends PlannedPolicy {
  host: PolicyHost;
  filter: Filter;
}

/** One thread's built-in policies. One that keeps its site, name and kind through a reload keeps its counters. */
export class PolicyRunners {
  private running = new Map<string, RunningPolicy>();
  private reserved = new Map<string, string[]>();

  constructor(private readonly services: PolicyServices) {}

  all(): RunningPolicy[] {
    return [...this.running.values()];
  }

  find(site: string, name: string): Filter | undefined {
    return this.running.get(`${site}/${name}`)?.filter;
  }

  /** Goes before all of a site's filters, so that no client can send what only a policy may. */
  guardOf(site: string): Filter | undefined {
    const names = this.reserved.get(site) ?? [];
    if (names.length === 0) return undefined;
    // Some origins read an underscore as a hyphen.
    const isReserved = (name: string): boolean => names.includes(name.replaceAll("_", "-"));
    const lengths = new Set(names.map(({ length }) => length));
    return (request, next) => {
      if (hasHeader(request.headers, (name) => lengths.has(name.length) && isReserved(name.toLowerCase()))) {
        request.headers = omitHeaders(request.headers, isReserved);
      }
      const { trailers } = request;
      if (trailers) request.trailers = () => omitHeaders(trailers(), isReserved);
      return next(request);
    };
  }

  apply(
    planned: readonly PlannedPolicy[],
    upstreams: Surroundings["upstreams"],
    secrets: ReadonlyMap<string, Surroundings["secrets"]>,
  ): void {
    const previous = new Map(this.running);
    const [running, reservedBySite] = [new Map<string, RunningPolicy>(), new Map<string, string[]>()];
    for (const [site, policies] of Map.groupBy(planned, (entry) => entry.site)) {
      const credentialNames = policies.flatMap(({ policy }) => policy.credentialNames ?? []);
      const reserved = policies.flatMap(({ policy }) => policy.reservedHeaders ?? []);
      reservedBySite.set(site, [...new Set(reserved.map((name) => name.replaceAll("_", "-")))]);
      for (const entry of policies) {
        const key = `${site}/${entry.name}`;
        const kept = previous.get(key)?.use === entry.use ? previous.get(key) : undefined;
        if (kept) previous.delete(key);
        const surroundings = {
          limits: entry.limits,
          upstreams,
          secrets: secretsNow(secrets.get(site) ?? new Map()),
          credentialNames,
        };
        running.set(key, this.start(entry, surroundings, kept));
      }
    }
    // Only now, since a policy that finds no memory to share throws.
    [this.running, this.reserved] = [running, reservedBySite];
    for (const { host } of previous.values()) host.restart(host.surroundings, undefined, () => undefined);
  }

  private start(entry: PlannedPolicy, surroundings: Surroundings, kept: RunningPolicy | undefined): RunningPolicy {
    if (kept?.policy === entry.policy && isDeepStrictEqual(kept.host.surroundings, surroundings)) return kept;
    const host = kept?.host ?? new PolicyHost(entry.site, entry.name, this.services, surroundings, entry.memory);
    return { ...entry, host, filter: host.restart(surroundings, entry.memory, () => entry.policy.start(host)) };
  }
}
