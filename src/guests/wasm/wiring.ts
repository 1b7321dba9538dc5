/** How the core modules of a component fit together. Plain data. */

export interface CoreExport {
  instance: number;
  name: string;
}

/** A function of the host, named as in the component's interfaces. */
export interface HostImport {
  module: string;
  name: string;
  /** The guest's function that makes room for its results. */
  allocator: CoreExport | undefined;
}

export interface Link {
  module: string;
  name: string;
  source: CoreExport | HostImport;
}

export interface Wiring {
  /** In the order of instantiation. */
  instances: { core: number; links: Link[] }[];
  /** Under the names that they would have in a lone core module. */
  exports: Record<string, CoreExport>;
}

/** The import that stands for every `resource.drop`, whatever the type of the resource. */
export const DROP = { module: "component", name: "resource.drop" } as const;

export const ALLOCATOR = "cabi_realloc";
export const WASI_HTTP_HANDLER = "wasi:http/incoming-handler#handle";
export const FASTEDGE_HANDLER = "gcore:fastedge/http-handler#process";

/** Every 0.2 release of WASI serves the guests of the others. */
export function unversioned(name: string): string {
  return name.replace(/@0\.2\.\d+(?=#|$)/, "");
}
