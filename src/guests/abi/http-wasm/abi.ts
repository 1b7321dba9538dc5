import { checkSignatures, type ImportGroup, isExported } from "../abi.ts";
import { COMMON_GROUPS } from "../common/groups.ts";
import type { FilterAbi } from "../filter/program.ts";
import type { Exchange } from "./exchange.ts";

const MODULE = "http_handler";
const READ = "(i32, i32) -> i32";
const WRITE = "(i32, i32)";
const TAGGED_WRITE = "(i32, i32, i32)";
const HEADER_WRITE = "(i32, i32, i32, i32, i32)";

const HANDLER: ImportGroup<Exchange> = {
  module: MODULE,
  load: () => import("./imports.ts"),
  functions: {
    enable_features: ["(i32) -> i32"],
    get_config: [READ],
    log_enabled: ["(i32) -> i32"],
    log: [TAGGED_WRITE],
    get_method: [READ],
    set_method: [WRITE],
    get_uri: [READ],
    set_uri: [WRITE],
    get_protocol_version: [READ],
    get_source_addr: [READ],
    get_status_code: ["() -> i32"],
    set_status_code: ["(i32)"],
    get_header_names: ["(i32, i32, i32) -> i64"],
    get_header_values: [`${HEADER_WRITE} -> i64`],
    set_header_value: [HEADER_WRITE],
    add_header_value: [HEADER_WRITE],
    remove_header: [TAGGED_WRITE],
    read_body: ["(i32, i32, i32) -> i64"],
    write_body: [TAGGED_WRITE],
  },
};

const EXPORTS = new Map([
  ["handle_request", ["() -> i64"]],
  ["handle_response", ["(i32, i32)"]],
]);

export const httpWasm: FilterAbi<Exchange> = {
  name: "http-wasm",
  importGroups: [HANDLER, ...(COMMON_GROUPS as unknown as ImportGroup<Exchange>[])],
  recognises: (module) =>
    module.imports.some((entry) => entry.module === MODULE) ||
    (isExported(module, "handle_response") && !isExported(module, "alloc")),
  checkExports: (module) => [
    ...checkSignatures(module, EXPORTS),
    ...[...EXPORTS.keys()].filter((name) => !isExported(module, name)).map((name) => `it does not export ${name}`),
  ],
  start: async (blueprint, guest) => new (await import("./program.ts")).HttpWasmProgram(blueprint, guest),
};
