import { MAX_MEMORY_MB } from "../config/guest-schema.ts";
import type { Need } from "../guests/abi/abi.ts";
import { proxyWasm, VERSION_PREFIX } from "../guests/abi/proxy-wasm/abi.ts";
import { detectDialect } from "../guests/abi/proxy-wasm/dialect.ts";
import { type GuestModule, loadModule } from "../guests/modules/module.ts";
import { flareNameOf } from "./flare-name.ts";
import { print, printJson } from "./terminal.ts";

/** The line of a flare's configuration that meets each need, where one is required. */
const GRANTS: Partial<Record<Need, string>> = {
  "spark-writes": "writes_spark_kv: true",
  "plasma-writes": "writes_plasma_kv: true",
  body: "requires_body: true",
  secrets: "allowed_secrets: []  # name the secrets that it uses",
  kv: "allowed_kv_stores: [default]  # name the stores that it opens",
  fetch: '# allowed_fetch_urls: ["https://api.example/*"]  # without it: any public address',
  headers: "# requires_raw_auth: true  # only if it reads Authorization or Cookie",
  environment: "# env: { NAME: value }",
};

function configLines(path: string, module: GuestModule): string[] {
  const name = flareNameOf(path);
  const grants = Object.entries(GRANTS).filter(([need]) => module.needs.has(need as Need));
  if (module.role === "filter") {
    // A filter sees bodies with no grant.
    const lines = grants.flatMap(([need, line]) => (need === "body" ? [] : [line]));
    const calls = module.needs.has("fetch")
      ? ["# and name the servers that it calls under the top-level upstreams"]
      : [];
    return [
      "filters:",
      `  - module: ${JSON.stringify(path)}`,
      ...["# config: {}", ...lines, ...calls].map((line) => `    ${line}`),
    ];
  }
  return [
    "flares:",
    `  ${JSON.stringify(name)}:`,
    `    module: ${JSON.stringify(path)}`,
    ...grants.map(([, line]) => `    ${line}`),
    "routes:",
    `  - { path: /*, flare: ${JSON.stringify(name)} }`,
  ];
}

function variantOf({ imports, exports }: GuestModule): { version: string | undefined; dialect: string } {
  const version = exports.find((name) => name.startsWith(VERSION_PREFIX))?.slice(VERSION_PREFIX.length);
  const dialect = detectDialect(new Set([...exports, ...imports.map(({ name }) => name)]));
  return { version: version?.replaceAll("_", "."), dialect };
}

export async function inspect(path: string, { json }: { json?: boolean }): Promise<void> {
  const module = await loadModule(path, MAX_MEMORY_MB);
  const { abi, sha256, fileBytes, initialMemoryBytes } = module;
  const handlers = Object.entries(module.handlers).flatMap(([name, present]) => (present ? [name] : []));
  const imports = module.imports.map((entry) => `${entry.module}.${entry.name}`);
  const needs = [...module.needs].sort();
  const config = configLines(path, module);
  const { version, dialect } = abi === proxyWasm.name ? variantOf(module) : { version: undefined, dialect: undefined };
  if (json) {
    const sizes = { bytes: fileBytes, initial_memory_bytes: initialMemoryBytes };
    return printJson({
      abi,
      version,
      dialect,
      role: module.role,
      sha256,
      ...sizes,
      handlers,
      imports,
      needs,
      config: config.join("\n"),
    });
  }
  const indented = (lines: string[]): string[] => lines.map((line) => `  ${line}`);
  const report = [
    `ABI:       ${abi}${version ? ` ${version}, in the dialect ${dialect}` : ""}`,
    `SHA-256:   ${sha256}`,
    `Size:      ${fileBytes} bytes, starting with ${initialMemoryBytes / 1024} KiB of memory`,
    `Handles:   ${handlers.join(", ")}${module.role === "filter" ? ", as a filter" : ""}`,
    `Needs:     ${needs.join(", ") || "nothing"}`,
    "",
    "Imports:",
    ...indented(imports),
    "",
    "To run it, add this to a site in node.yaml:",
    ...indented(config),
  ];
  await print(report.join("\n"));
}
