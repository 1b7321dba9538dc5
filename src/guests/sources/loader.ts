import { join, resolve } from "node:path";
import { sha256Hex } from "../../base/bytes.ts";
import { UsageError } from "../../base/errors.ts";
import { readBoundedFile } from "../../config/files.ts";
import type { FlareConfig } from "../../config/guest-schema.ts";
import type { Config } from "../../config/load.ts";
import { readSecret } from "../../config/secrets.ts";
import type { Role } from "../modules/contract.ts";
import { checkModule, type GuestModule, MAX_MODULE_BYTES, prepareModule, requireRole } from "../modules/module.ts";
import type { ComponentCache } from "../modules/transpiler.ts";
import type { Pulled, SourceCache } from "./cache.ts";
import { type Credentials, download, SourceDownError, shown } from "./download.ts";

const PULL_MS = 120_000;
/** With a cached copy at hand, a slow source should not keep the node down for long. */
const REFRESH_MS = 15_000;

type Source = Pick<FlareConfig, "module" | "sha256">;
type Wanted = Pick<FlareConfig, "module" | "sha256" | "limits">;

export interface Sourced extends Pick<Pulled, "phase" | "priority"> {
  module: GuestModule;
}

/** Gets the modules of one configuration. Those with the same bytes and memory limit are prepared once. */
export class ModuleLoader {
  /** Every URL that was asked for, with what it gave if that is new. */
  private readonly pulls = new Map<string, Pulled | undefined>();
  private readonly modules = new Map<string, GuestModule>();
  private readonly files = new Map<string, Pulled>();
  /** Hosts that could not be reached, so that each is waited for once. */
  private readonly down = new Map<string, SourceDownError>();

  /** When `offline`, a URL is looked up in the cache alone. */
  constructor(
    private readonly config: Config,
    private readonly offline: boolean,
  ) {}

  get components(): ComponentCache {
    return {
      directory: this.config.componentCache ?? join(this.config.node.data_dir, "components"),
      writable: !this.offline,
    };
  }

  /** Throws a `UsageError`. Undefined only when offline, for a module that has not been pulled yet. */
  async load(wanted: Wanted, role: Role, warn: (message: string) => void): Promise<Sourced | undefined> {
    const { sha256, limits } = wanted;
    const { label, found } = await this.find(wanted, warn);
    if (!found) return undefined;
    const hash = await hashOf(found);
    if (!(await matches(found, sha256))) {
      throw new UsageError(`${label} has the SHA-256 ${hash}, not the one in sha256; check which file is meant`);
    }
    const key = `${hash}/${limits.memory_mb}`;
    const module =
      this.modules.get(key) ?? (await prepareModule(found.bytes, limits.memory_mb, label, this.components));
    this.modules.set(key, module);
    return { module: requireRole(module, role, label), phase: found.phase, priority: found.priority };
  }

  /** Throws a `UsageError` unless `source` is a module that can be loaded. */
  async roleOf(source: string): Promise<Role | undefined> {
    const { label, found } = await this.find({ module: source }, () => undefined);
    return found && (await checkModule(found.bytes, label, this.components)).role;
  }

  /** Called once the configuration is being served, so that only what has worked is kept for a later start. */
  async saveCache(): Promise<void> {
    await (await this.cache()).update(this.pulls);
    for (const url of this.pulls.keys()) this.pulls.set(url, undefined);
    this.files.clear();
  }

  private async find(
    source: Source,
    warn: (message: string) => void,
  ): Promise<{ label: string; found: Pulled | undefined }> {
    const scheme = /^([a-z][a-z0-9+.-]*):\/\//i.exec(source.module)?.[1] ?? "file";
    if (!["file", "http", "https", "oci"].includes(scheme)) {
      throw new UsageError("a module must be a path, or a file://, http://, https:// or oci:// URL");
    }
    const label = scheme === "file" ? this.pathOf(source.module) : shown(source.module);
    return { label, found: scheme === "file" ? await this.local(label) : await this.remote(source, warn) };
  }

  /** As Dapr has it, `file://a.wasm` is a relative path. */
  private pathOf(source: string): string {
    const path = /^file:\/\/(?:localhost(?=\/))?(.*)/s.exec(source)?.[1];
    const decoded = path?.replace(/(%[0-9a-f]{2})+/gi, (escapes) => new URLSearchParams(`a=${escapes}`).get("a") ?? "");
    return resolve(this.config.folder, decoded ?? source);
  }

  private async local(path: string): Promise<Pulled> {
    const file = this.files.get(path) ?? { bytes: await readBoundedFile(path, MAX_MODULE_BYTES), digests: [] };
    this.files.set(path, file);
    return file;
  }

  private async remote({ module: url, sha256 }: Source, warn: (message: string) => void): Promise<Pulled | undefined> {
    const fresh = this.pulls.get(url);
    if (fresh) return fresh;
    const reference = url.startsWith("oci:") ? (await import("./registry.ts")).parseReference(url) : undefined;
    const host = reference?.host ?? URL.parse(url)?.host;
    if (host === undefined) throw new UsageError("the URL is malformed");
    this.pulls.set(url, undefined);
    const entry = await (await this.cache()).read(url);
    const cached = entry && (await matches(entry, sha256)) ? entry : undefined;
    if (cached && (sha256 !== undefined || reference?.version.startsWith("sha256:"))) return cached;
    const { credentials, plainHttp } = await this.accessTo(host);
    if (this.offline) {
      if (!cached) warn(`${shown(url)} has not been pulled yet, so it is not checked`);
      return cached;
    }

    const signal = AbortSignal.timeout(cached ? REFRESH_MS : PULL_MS);
    try {
      if (this.down.has(host)) throw this.down.get(host);
      const [{ pullImage }, { Repository }] = [await import("./image.ts"), await import("./registry.ts")];
      const pulled = reference
        ? await pullImage(new Repository(reference, { credentials, plainHttp }, signal, warn), reference.version)
        : { bytes: await download(new URL(url), credentials, MAX_MODULE_BYTES, signal), digests: [] };
      this.pulls.set(url, pulled);
      return pulled;
    } catch (error) {
      if (error instanceof SourceDownError && signal.aborted) this.down.set(host, error);
      if (!(error instanceof SourceDownError) || !cached) throw error;
      warn(`${error.message}; the cached copy is used`);
      return cached;
    }
  }

  private async accessTo(host: string): Promise<{ credentials: Credentials | undefined; plainHttp: boolean }> {
    const { registries, folder } = this.config;
    const entry = Object.hasOwn(registries, host) ? registries[host] : undefined;
    const password = entry?.password && new TextDecoder().decode(await readSecret(entry.password, folder));
    const credentials = password === undefined ? undefined : { username: entry?.username ?? "", password };
    return { credentials, plainHttp: entry?.plain_http ?? false };
  }

  private async cache(): Promise<SourceCache> {
    return new (await import("./cache.ts")).SourceCache(this.config.node.data_dir);
  }
}

/** Any number of flares may name one module, which is hashed once. */
const hashes = new WeakMap<Pulled, Promise<string>>();

function hashOf(pulled: Pulled): Promise<string> {
  const hash = hashes.get(pulled) ?? sha256Hex(pulled.bytes);
  hashes.set(pulled, hash);
  return hash;
}

async function matches(pulled: Pulled, pin: string | undefined): Promise<boolean> {
  return pin === undefined || [await hashOf(pulled), ...pulled.digests].includes(pin.toLowerCase());
}
