import { sha256Hex } from "../../base/bytes.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { Serial } from "../../base/serial.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { parseVersionName } from "../../config/secret-versions.ts";
import { CatalogEditor, type Edit } from "../../fleet/catalog/editor.ts";
import { KEY_BYTES, type Keyring, keyIdOf } from "../../fleet/catalog/keyring.ts";
import { type ModuleStore, UNUSED_MODULE_MS } from "../../fleet/catalog/module-store.ts";
import { type Catalog, currentVersion, type Deployment, type Version } from "../../fleet/catalog/records.ts";
import { blankSite, configuredSite, readSettings, siteNameOf } from "../../fleet/catalog/sites.ts";
import { readCatalog, writeRecord } from "../../fleet/catalog/storage.ts";
import type { ClusterService } from "../../fleet/cluster/service.ts";
import { tryFlare } from "../../guests/flares/flare-link.ts";
import { type GuestModule, MAX_MODULE_BYTES, prepareModule, requireRole } from "../../guests/modules/module.ts";
import type { WorkerBroker } from "../../guests/workers/protocol.ts";
import type { BlobKind, Offers, ServingState } from "../../stores/peers.ts";
import type { StoreService } from "../../stores/service.ts";
import { BlobFetcher } from "./blob-fetcher.ts";
import { compose, type Loaded, type OpenSecret, type Outage } from "./compose.ts";
import { type DeploymentState, logChanges } from "./deployment-state.ts";
import { grantsOf } from "./grants.ts";
import type { Plan } from "./plan.ts";

/** For this long, the routes of a new flare stay as they were while its module and its keys are on their way. */
const ARRIVAL_MS = 30_000;
const MAX_NAMED_SECRETS = 20;

export interface DeploymentServices {
  stores: StoreService;
  cluster: ClusterService | undefined;
  broker: WorkerBroker;
  modules: ModuleStore;
  keyring: Keyring;
  log: Logger;
  /** Settles once every gateway thread serves the plan. */
  apply(plan: Plan): Promise<void>;
}

/**
 * Keeps what the node serves in step with `node.yaml` and the catalog. Until the module and the secrets of a new version
 * are here and loaded, the version before it goes on serving.
 */
export class Deployments implements Offers {
  catalog: Catalog = { deployments: new Map(), secrets: new Map() };
  private readonly serial = new Serial();
  private readonly fetcher: BlobFetcher;
  private state: DeploymentState = { catalog: this.catalog, loaded: new Map(), outages: new Map(), notes: new Map() };
  private secrets = new Map<string, OpenSecret>();
  private pruner: ReturnType<typeof setInterval> | undefined;
  private arrivalTimer: ReturnType<typeof setTimeout> | undefined;
  private hasStarted = false;
  private stopped = false;

  constructor(
    public base: Plan,
    readonly services: DeploymentServices,
  ) {
    this.fetcher = new BlobFetcher(() => this.catchUp(), services.log);
  }

  get editor(): CatalogEditor {
    return new CatalogEditor(this.catalog, this.base.config.sites);
  }

  async start(): Promise<void> {
    this.services.stores.onCatalogChange = () => this.catchUp();
    await this.serial.run(() => this.reconcile());
    this.hasStarted = true;
    this.pruner = setInterval(() => void this.serial.run(() => this.prune()).catch(() => undefined), UNUSED_MODULE_MS);
  }

  stop(): void {
    this.stopped = true;
    clearInterval(this.pruner);
    clearTimeout(this.arrivalTimer);
    this.fetcher.want(new Map());
  }

  /** Nothing changes if `prepare`, which is given the plan as it would be served, rejects. */
  rebase(plan: Plan, prepare: (composed: Plan) => Promise<void>): Promise<void> {
    return this.serial.run(async () => {
      await prepare(compose(plan, this.state.loaded, [...this.secrets.values()]).plan);
      this.base = plan;
      return this.reconcile();
    });
  }

  /** Commits a change to the catalog, and serves it here before it returns. */
  edit<E extends Edit>(change: (editor: CatalogEditor) => E | Promise<E>): Promise<E> {
    return this.serial.run(async () => {
      this.catalog = await readCatalog(this.services.stores);
      const edit = await change(this.editor);
      await writeRecord(this.services.stores, this.catalog, edit.key, edit.record);
      await this.reconcile();
      return edit;
    });
  }

  /** The version that is being served, which may not be the current one yet. */
  servedVersion(key: string): Version | undefined {
    return this.state.loaded.get(key)?.version;
  }

  notesOn(key: string): string[] {
    return this.state.notes.get(key) ?? [];
  }

  async serving(key: string): Promise<ServingState> {
    const loaded = this.state.loaded.get(key);
    const isCurrent = loaded && loaded.version.number === loaded.deployment.current;
    return {
      revision: isCurrent ? loaded.deployment.revision : loaded ? "an earlier one" : "",
      site: loaded ? siteNameOf(this.base.config.sites, loaded.deployment.domain) : "",
      notes: this.notesOn(key),
    };
  }

  async blob(kind: BlobKind, id: string, offset: number, length: number): ReturnType<Offers["blob"]> {
    if (kind === "module") return this.services.modules.readChunk(id, offset, length);
    const key = this.services.keyring.get(id);
    return key ? { size: key.length, bytes: new Uint8Array(key) } : null;
  }

  /** Throws a `UsageError` if the version cannot be served. Undefined while its module is not here. */
  async load(
    target: Pick<Deployment, "domain" | "name">,
    version: Parameters<typeof readSettings>[1],
  ): Promise<Pick<Loaded, "flare" | "module"> | undefined> {
    const flare = readSettings(target, version);
    const isSame = (old: Loaded): boolean =>
      old.module.sha256 === version.sha256 && old.flare.limits.memory_mb === flare.limits.memory_mb;
    let module: GuestModule | undefined = this.state.loaded.values().find(isSame)?.module;
    if (!module) {
      const bytes = await this.services.modules.read(version.sha256);
      module =
        bytes && (await prepareModule(bytes, flare.limits.memory_mb, "the module", this.base.modules.components));
    }
    return module && { flare, module: requireRole(module, "flare", "the module") };
  }

  /** Throws a `UsageError` unless the module gets through its initialisation. */
  async tryOut(domain: string, name: string, { flare, module }: Pick<Loaded, "flare" | "module">): Promise<void> {
    const { sites } = this.base.config;
    const site = configuredSite(sites, domain) ?? blankSite(domain);
    const deployed = [...this.secrets.values()].filter((secret) => siteNameOf(sites, secret.domain) === site.name);
    const secrets = new Map([
      ...deployed.map((secret) => [secret.name, secret.value] as const),
      ...(this.base.secrets.get(site.name) ?? []),
    ]);
    await tryFlare(this.services.broker, { name, module, grants: grantsOf(site, flare, secrets) }).catch((error) => {
      throw new UsageError(`the module does not start: ${messageOf(error)}`);
    });
  }

  private catchUp(): void {
    this.serial
      .coalesced(() => this.reconcile())
      .catch((error) =>
        this.services.log.throttled("catalog", "error", `cannot apply the catalog: ${messageOf(error)}`),
      );
  }

  private async reconcile(): Promise<void> {
    if (this.stopped) return;
    const catalog = await readCatalog(this.services.stores);
    const sealedOut = this.openSecrets(catalog);
    if (!this.hasStarted && sealedOut.size > 0) this.logUnreadable(sealedOut);
    const loaded = new Map<string, Loaded>();
    const outages = new Map<string, Outage>();
    const notes = new Map<string, string[]>();
    for (const [key, deployment] of catalog.deployments) {
      const { served, obstacle } = await this.choose(deployment, this.state.loaded.get(key), sealedOut);
      if (served) loaded.set(key, served);
      else if (!this.isArriving(key, deployment))
        outages.set(key, { deployment, version: currentVersion(deployment), cause: obstacle as string });
      notes.set(key, obstacle === undefined ? [] : [obstacle]);
    }
    if (this.stopped) return;
    clearTimeout(this.arrivalTimer);
    if (loaded.size + outages.size < catalog.deployments.size)
      this.arrivalTimer = setTimeout(() => this.catchUp(), ARRIVAL_MS / 10);
    const deployed = new Map<string, Loaded | Outage>([...loaded, ...outages]);
    const { plan, conflicts } = compose(this.base, deployed, [...this.secrets.values()]);
    await this.services.apply(plan);
    for (const [key, lost] of conflicts) notes.get(key)?.push(...lost);
    const state = { catalog, loaded, outages, notes };
    logChanges(this.services.log, this.state, state, this.hasStarted);
    [this.catalog, this.state] = [catalog, state];
    await this.fetchMissing();
    await this.prune();
  }

  private isArriving(key: string, { versions }: Deployment): boolean {
    const isNew = versions.every(({ deployed }) => Date.now() - deployed < ARRIVAL_MS);
    return isNew && this.hasStarted && !this.state.outages.has(key);
  }

  /** Returns `site/name` of each needed secret whose key is not here. Such a one keeps the value that it had. */
  private openSecrets({ secrets }: Catalog): Set<string> {
    const { sites } = this.base.config;
    const sealedOut = new Set<string>();
    const opened = new Map<string, OpenSecret>();
    for (const [key, secret] of [...secrets].sort(([, a], [, b]) => b.changed - a.changed)) {
      const fresh = this.services.keyring.unseal(secret);
      const value = fresh ?? this.secrets.get(key)?.value;
      if (value) opened.set(key, { domain: secret.domain, name: secret.name, value });
      const { name } = parseVersionName(secret.name);
      if (!fresh && !Object.hasOwn(configuredSite(sites, secret.domain)?.secrets ?? {}, name))
        sealedOut.add(`${siteNameOf(sites, secret.domain)}/${name}`);
    }
    this.secrets = opened;
    return sealedOut;
  }

  private logUnreadable(secrets: ReadonlySet<string>): void {
    const cause = this.services.keyring.locked ? "node.secret_key does not open" : "their keys are not in";
    this.services.log.error(
      `deployed secrets are unreadable, as ${cause} keyring.json; unless other members have the keys, set them again`,
      { secrets: [...secrets].slice(0, MAX_NAMED_SECRETS).join(" ") },
    );
  }

  private async choose(
    deployment: Deployment,
    previous: Loaded | undefined,
    sealedOut: ReadonlySet<string>,
  ): Promise<{ served: Loaded | undefined; obstacle?: string }> {
    const site = siteNameOf(this.base.config.sites, deployment.domain);
    const attempt = async (version: Version): Promise<Loaded | string> => {
      try {
        const parts = await this.load(deployment, version);
        if (!parts) return "waiting for its module; if no other member has it, deploy it again";
        const missing = parts.flare.allowed_secrets.find((name) => sealedOut.has(`${site}/${name}`));
        return missing === undefined
          ? { deployment, version, ...parts }
          : `waiting for the key to the secret ${missing}; if no other member has it, set the secret again`;
      } catch (error) {
        return messageOf(error);
      }
    };
    const result = await attempt(currentVersion(deployment));
    if (typeof result !== "string") return { served: result };
    if (previous) return { served: previous, obstacle: result };
    // Just started: the latest earlier version that is here is better than nothing.
    for (const version of deployment.versions.filter(({ number }) => number < deployment.current).reverse()) {
      const earlier = await attempt(version);
      if (typeof earlier !== "string") return { served: earlier, obstacle: result };
    }
    return { served: undefined, obstacle: result };
  }

  /** Current versions first, then the earlier ones, so that any node can roll back. */
  private wantedModules(): Set<string> {
    const deployments = [...this.catalog.deployments.values()];
    return new Set(
      [...deployments.map(currentVersion), ...deployments.flatMap(({ versions }) => versions)].map((v) => v.sha256),
    );
  }

  private async fetchMissing(): Promise<void> {
    const { cluster, keyring, modules } = this.services;
    if (!cluster) return;
    const fetch = (kind: BlobKind, id: string, maxBytes: number): Promise<Uint8Array | undefined> =>
      cluster.call((host) => host.fetchBlob(kind, id, maxBytes)).catch(() => undefined);
    const attempts = new Map<string, () => Promise<boolean>>();
    for (const { key: id } of this.catalog.secrets.values()) {
      if (keyring.get(id)) continue;
      attempts.set(id, async () => {
        const key = await fetch("key", id, KEY_BYTES);
        return key !== undefined && keyIdOf(key) === id && this.serial.run(() => keyring.add(key)).then(() => true);
      });
    }
    for (const id of this.wantedModules()) {
      if (await modules.has(id)) continue;
      attempts.set(id, async () => {
        const bytes = (await fetch("module", id, MAX_MODULE_BYTES)) as Uint8Array<ArrayBuffer> | undefined;
        return bytes !== undefined && (await sha256Hex(bytes)) === id && modules.add(bytes).then(() => true);
      });
    }
    if (!this.stopped) this.fetcher.want(attempts);
  }

  private prune(): Promise<void> {
    return this.services.modules.prune(this.wantedModules());
  }
}
