/** What a built-in policy is: a check of its configuration, which gives a way to start it as a filter. */
import type { PlainConfig, SiteConfig } from "../../config/load.ts";
import type { Problems } from "../../config/problems.ts";
import type { Filter } from "../../guests/filters/chain.ts";
import type { PolicyHost } from "./policy-host.ts";

/** What a policy may look at while its configuration is checked. Paths in `problems` start at that configuration. */
export interface Setting {
  problems: Problems;
  site: SiteConfig;
  config: PlainConfig;
  /** Throws a `UsageError` if the file cannot be read. A policy reads files in no other way. */
  readFile(path: string, maxBytes: number): Promise<string>;
}

/** All that a policy was configured from, besides its site. Plain data. */
export interface PolicySource {
  id: string;
  input: unknown;
  /** The text of the files that it has read, by path. */
  files: Map<string, string>;
}

export interface Policy {
  /** Lower-case request headers that it vouches for. A client's own are removed on every route of the site. */
  reservedHeaders?: string[];
  /** Headers and query parameters in which it expects credentials, which are kept out of logs. */
  credentialNames?: string[];
  /** Called again whenever the configuration or a secret changes. What must outlast that is kept by the host. */
  start(host: PolicyHost): Filter;
}

export interface PolicyModule {
  /** Opens no connection. A mistake is filed under `problems`, or thrown by it. */
  configure(input: unknown, setting: Setting): Policy | Promise<Policy>;
}
