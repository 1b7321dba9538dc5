import { NotFoundError, OperatorError, UsageError } from "../../base/errors.ts";
import type { SiteConfig } from "../../config/load.ts";
import type { Keyring } from "./keyring.ts";
import { type Catalog, catalogKey, type Deployment, MAX_VERSIONS, type SealedSecret, type Version } from "./records.ts";
import { configuredSite, siteNameOf } from "./sites.ts";

/** A record to write under a key, or null to delete it. */
export interface Edit<Record = Deployment | SealedSecret | null> {
  key: string;
  record: Record;
}

type Named = Pick<Deployment, "domain" | "name">;

/** Works out the changes that operators ask for. `sites` are those of `node.yaml`. */
export class CatalogEditor {
  constructor(
    private readonly catalog: Catalog,
    private readonly sites: readonly SiteConfig[],
  ) {}

  /** The name of the site that `domain` stands for. Throws if nothing configured or deployed has it. */
  siteName(domain: string): string {
    const records = [...this.catalog.deployments.values(), ...this.catalog.secrets.values()];
    if (configuredSite(this.sites, domain) || records.some((record) => record.domain === domain)) {
      return siteNameOf(this.sites, domain);
    }
    const known = [...new Set([...this.sites.flatMap(({ domains }) => domains), ...records.map((r) => r.domain)])];
    const choices = known.length > 0 ? `this node has ${known.slice(0, 10).join(", ")}` : "deploy a flare to it first";
    throw new NotFoundError(`no site lists the domain ${domain}; ${choices}`);
  }

  deploy(target: Named, version: Omit<Version, "number" | "deployed">): Edit<Deployment> {
    const listed = configuredSite(this.sites, target.domain)?.domains;
    if (listed && !listed.includes(target.domain)) {
      throw new UsageError(`${target.domain} is the name of a site; give one of its domains, such as "${listed[0]}"`);
    }
    const [key, previous] = this.inSite(this.catalog.deployments, target) ?? [
      catalogKey("flare", target.domain, target.name),
    ];
    const number = (previous?.versions.at(-1)?.number ?? 0) + 1;
    // Versions that were rolled back are dropped, so that a rollback returns to what was serving.
    const earlier = previous?.versions.filter((old) => old.number <= previous.current) ?? [];
    const versions = [...earlier, { ...version, number, deployed: Date.now() }].slice(-MAX_VERSIONS);
    return { key, record: { ...target, ...revised(number), versions } };
  }

  /** To the version `number`, or else to the one before the current. */
  rollBack(name: string, domain: string | undefined, number: number | undefined): Edit<Deployment> {
    const { key, record } = this.deployment(name, domain);
    const target = record.versions.findLast((version) =>
      number ? version.number === number : version.number < record.current,
    );
    if (target) return { key, record: { ...record, ...revised(target.number) } };
    const kept = record.versions.map((version) => version.number).join(", ");
    throw new OperatorError(
      `${name} has no ${number ? `version ${number}` : "earlier version"}; it is at ${record.current}, and keeps ${kept}`,
    );
  }

  deployment(name: string, domain: string | undefined): Edit<Deployment> {
    const site = domain === undefined ? undefined : this.siteName(domain);
    const matches = [...this.catalog.deployments].filter(
      ([, record]) => record.name === name && (site === undefined || siteNameOf(this.sites, record.domain) === site),
    );
    const [first] =
      matches.length > 1 && domain !== undefined
        ? matches.filter(([, r]) => r.domain === domain).concat(matches)
        : matches;
    if (!first) {
      const inFile = this.sites.some(({ flares }) => Object.hasOwn(flares, name));
      throw new NotFoundError(
        inFile ? `${name} comes from node.yaml; edit that and reload` : `no flare named ${name} is deployed`,
      );
    }
    if (matches.length > 1 && domain === undefined) {
      throw new OperatorError(`${name} is deployed to ${matches.map(([, r]) => r.domain).join(" and ")}; add --domain`);
    }
    return { key: first[0], record: first[1] };
  }

  /** The keys of the site's flares of that name. */
  namesakesOf(target: Named): string[] {
    return this.allInSite(this.catalog.deployments, target).map(([key]) => key);
  }

  async setSecret({ domain, name }: Named, value: Uint8Array, keyring: Keyring): Promise<Edit<SealedSecret>> {
    this.siteName(domain);
    const [key] = this.inSite(this.catalog.secrets, { domain, name }) ?? [catalogKey("secret", domain, name)];
    // A site's name, unlike its domains, may differ from node to node.
    const listed = configuredSite(this.sites, domain)?.domains;
    const portable = !listed || listed.includes(domain) ? domain : (listed[0] as string);
    return { key, record: { domain: portable, name, changed: Date.now(), ...(await keyring.seal(value)) } };
  }

  deleteSecret(target: Named): Edit<null> {
    this.siteName(target.domain);
    const [key] = this.inSite(this.catalog.secrets, target) ?? [];
    if (key === undefined) throw new NotFoundError(`no secret named ${target.name} is deployed to ${target.domain}`);
    return { key, record: null };
  }

  /** A site has one record of a name, whichever of its domains was given. */
  private inSite<T extends Named>(records: Map<string, T>, target: Named): [string, T] | undefined {
    return this.allInSite(records, target)[0];
  }

  private allInSite<T extends Named>(records: Map<string, T>, { domain, name }: Named): [string, T][] {
    const site = siteNameOf(this.sites, domain);
    return [...records].filter(([, record]) => record.name === name && siteNameOf(this.sites, record.domain) === site);
  }
}

function revised(current: number): Pick<Deployment, "current" | "revision" | "changed"> {
  return { current, revision: crypto.randomUUID(), changed: Date.now() };
}
