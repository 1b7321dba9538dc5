import { checkSignatures, type ImportGroup, isExported, type Need, type Surface } from "../abi.ts";
import { COMMON_GROUPS } from "../common/groups.ts";
import type { FilterAbi } from "../filter/program.ts";
import { FASTEDGE_IMPORTS, UNIMPLEMENTED } from "./constants.ts";
import type { VmCall } from "./vm.ts";

type Group = ImportGroup<VmCall>;

export const VERSION_PREFIX = "proxy_abi_version_";
const VERSIONS = ["0_2_1", "0_2_0", "0_1_0", "0_2_100"];
const ALLOCATORS = ["proxy_on_memory_allocate", "malloc"];

/** Of a call that takes so many i32 and returns a status. */
function signature(parameters: number): string {
  return `(${Array(parameters).fill("i32").join(", ")}) -> i32`;
}

function calls(parameters: Record<string, number | number[]>, ...needs: Need[]): Group["functions"] {
  const entries = Object.entries(parameters);
  return Object.fromEntries(entries.map(([name, n]) => [name, [[n].flat().map(signature).join(" or "), ...needs]]));
}

/** SDKs of ABI 0.1.0 disagree on whether these return a status. */
const BARE = ["() -> i32 or ()"] as const;

const GROUPS: Omit<Group, "module">[] = [
  {
    load: () => import("./imports/context.ts"),
    functions: {
      ...calls({ proxy_log: 3, proxy_get_log_level: 1, proxy_get_current_time_nanoseconds: 1, proxy_done: 0 }),
      ...calls({ proxy_set_tick_period_milliseconds: 1, proxy_set_effective_context: 1, proxy_get_configuration: 2 }),
      ...calls({ proxy_call_foreign_function: 6, ...UNIMPLEMENTED }),
      emscripten_notify_memory_growth: ["(i32)"],
    },
  },
  {
    load: () => import("./imports/http.ts"),
    functions: {
      ...calls({ proxy_get_header_map_size: 2, proxy_get_header_map_pairs: 3, proxy_set_header_map_pairs: 3 }),
      ...calls({ proxy_get_header_map_value: 5, proxy_add_header_map_value: 5, proxy_replace_header_map_value: 5 }),
      ...calls({ proxy_remove_header_map_value: 3, proxy_get_buffer_bytes: 5 }),
      ...calls({ proxy_set_buffer_bytes: 5 }, "body"),
      ...calls({ proxy_get_buffer_status: 3, proxy_continue_stream: 1, proxy_close_stream: 1 }),
      ...calls({ proxy_send_local_response: 8, proxy_get_status: 3 }),
      proxy_continue_request: BARE,
      proxy_continue_response: BARE,
      proxy_clear_route_cache: BARE,
    },
  },
  { load: () => import("./imports/properties.ts"), functions: calls({ proxy_get_property: 4, proxy_set_property: 4 }) },
  { load: () => import("./imports/http-call.ts"), functions: calls({ proxy_http_call: 10 }, "fetch") },
  { load: () => import("./imports/redis.ts"), functions: calls({ proxy_redis_init: 7, proxy_redis_call: 5 }) },
  {
    load: () => import("./imports/shared.ts"),
    functions: {
      ...calls({ proxy_get_shared_data: 5, proxy_set_shared_data: 5, proxy_register_shared_queue: 3 }),
      ...calls({ proxy_resolve_shared_queue: 5, proxy_enqueue_shared_queue: 3, proxy_dequeue_shared_queue: 3 }),
      ...calls({ proxy_define_metric: 4, proxy_get_metric: 2 }),
      proxy_record_metric: ["(i32, i64) -> i32"],
      proxy_increment_metric: ["(i32, i64) -> i32"],
    },
  },
  {
    load: () => import("./imports/key-value.ts"),
    functions: {
      ...calls({ proxy_kv_store_open: 3, proxy_kv_store_get: 5, proxy_kv_store_scan: 5 }, "kv"),
      ...calls({ proxy_kv_store_zscan: 7, proxy_kv_store_bf_exists: 6 }, "kv"),
      proxy_kv_store_zrange_by_score: ["(i32, i32, i32, f64, f64, i32, i32) -> i32", "kv"],
    },
  },
  {
    load: () => import("./imports/fastedge.ts"),
    functions: {
      ...calls(FASTEDGE_IMPORTS, "secrets"),
      ...calls({ proxy_dictionary_get: FASTEDGE_IMPORTS.proxy_dictionary_get }, "environment"),
      ...calls({ stats_set_user_diag: FASTEDGE_IMPORTS.stats_set_user_diag }),
    },
  },
];

function checkExports(module: Surface): string[] {
  const problems = checkSignatures(module, new Map(ALLOCATORS.map((name) => [name, [signature(1)]])));
  if (!ALLOCATORS.some((name) => isExported(module, name))) {
    problems.push(`it exports neither ${ALLOCATORS.join(" nor ")}; export the SDK's allocator`);
  }
  if (!VERSIONS.some((version) => isExported(module, VERSION_PREFIX + version))) {
    problems.push(`it declares no Proxy-Wasm version that edged has; export ${VERSION_PREFIX}${VERSIONS[0]}`);
  }
  return problems;
}

export const proxyWasm: FilterAbi<VmCall> = {
  name: "proxy-wasm",
  importGroups: [...GROUPS.map((group) => ({ module: "env", ...group })), ...(COMMON_GROUPS as unknown as Group[])],
  recognises: ({ exports }) => exports.some(({ name }) => /^proxy_(abi_version|on)_/.test(name)),
  checkExports,
  start: async (blueprint, guest) => new (await import("./program.ts")).ProxyWasmProgram(blueprint, guest),
};
