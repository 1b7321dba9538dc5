import { checkSignatures, type FlareAbi, type ImportGroup, isExported, type Surface } from "../abi.ts";
import { COMMON_GROUPS } from "../common/groups.ts";
import type { FlaronCall } from "./call.ts";

const MODULE = "flaron/v1";

const RESULT = "() -> i64";
const BYTES_IN = "(i32, i32)";
const BYTES_TO_RESULT = "(i32, i32) -> i64";
const NUMBER_TO_RESULT = "(i32) -> i64";
const COUNT = "(i32, i32, i64) -> i64";
const PAIR_TO_STATUS = "(i32, i32, i32, i32) -> i32";

const GROUPS: Omit<ImportGroup<FlaronCall>, "module">[] = [
  {
    load: () => import("./http.ts"),
    functions: {
      req_method: [RESULT],
      req_url: [RESULT],
      req_header_get: [BYTES_TO_RESULT, "headers"],
      req_body: [RESULT, "body"],
      resp_set_status: ["(i32)"],
      resp_header_set: ["(i32, i32, i32, i32)"],
      resp_body_set: [BYTES_IN],
    },
  },
  {
    load: () => import("./basics.ts"),
    functions: {
      log_info: [BYTES_IN],
      log_warn: [BYTES_IN],
      log_error: [BYTES_IN],
      secret_get: [BYTES_TO_RESULT, "secrets"],
      timestamp: [BYTES_TO_RESULT],
    },
  },
  { load: () => import("./beam.ts"), functions: { beam_fetch: ["(i32, i32, i32, i32) -> i64", "fetch"] } },
  {
    load: () => import("./spark.ts"),
    functions: {
      spark_get: [BYTES_TO_RESULT, "stores"],
      spark_set: ["(i32, i32, i32, i32, i32) -> i32", "stores", "spark-writes"],
      spark_delete: [BYTES_IN, "stores", "spark-writes"],
      spark_list: [RESULT, "stores"],
      spark_pull: [PAIR_TO_STATUS, "stores", "spark-writes"],
    },
  },
  {
    load: () => import("./plasma.ts"),
    functions: {
      plasma_get: [BYTES_TO_RESULT, "stores"],
      plasma_set: [PAIR_TO_STATUS, "stores", "plasma-writes"],
      plasma_delete: ["(i32, i32) -> i32", "stores", "plasma-writes"],
      plasma_increment: [COUNT, "stores", "plasma-writes"],
      plasma_decrement: [COUNT, "stores", "plasma-writes"],
      plasma_list: [RESULT, "stores"],
    },
  },
  {
    load: () => import("./crypto.ts"),
    functions: {
      crypto_hash: [BYTES_TO_RESULT],
      crypto_hmac: [BYTES_TO_RESULT, "secrets"],
      crypto_sign_jwt: [BYTES_TO_RESULT, "secrets"],
      crypto_encrypt_aes: [BYTES_TO_RESULT, "secrets"],
      crypto_decrypt_aes: [BYTES_TO_RESULT, "secrets"],
      crypto_random_bytes: [NUMBER_TO_RESULT],
    },
  },
  {
    load: () => import("./encoding.ts"),
    functions: {
      encoding_base64_encode: [BYTES_TO_RESULT],
      encoding_base64_decode: [BYTES_TO_RESULT],
      encoding_hex_encode: [BYTES_TO_RESULT],
      encoding_hex_decode: [BYTES_TO_RESULT],
      encoding_url_encode: [BYTES_TO_RESULT],
      encoding_url_decode: [BYTES_TO_RESULT],
    },
  },
  {
    load: () => import("./ids.ts"),
    functions: {
      id_uuid: [BYTES_TO_RESULT],
      id_ulid: [RESULT],
      id_ksuid: [RESULT],
      id_nanoid: [NUMBER_TO_RESULT],
      id_snowflake: [RESULT, "stores"],
      snowflake_id: [RESULT, "stores"],
    },
  },
  {
    load: () => import("./websocket.ts"),
    functions: {
      ws_send: ["(i32, i32) -> i32"],
      ws_close_conn: ["(i32)"],
      ws_conn_id: [RESULT],
      ws_event_type: [RESULT],
      ws_event_data: [RESULT],
      ws_close_code: ["() -> i32"],
    },
  },
];

/** The SDKs disagree on what the WebSocket handlers return, and it is ignored. */
const SOCKET_HANDLER = ["()", "() -> i32", "() -> i64"];

const FUNCTION_EXPORTS = new Map([
  ["alloc", ["(i32) -> i32"]],
  ["handle_request", ["() -> i64"]],
  ["ws_open", SOCKET_HANDLER],
  ["ws_message", SOCKET_HANDLER],
  ["ws_close", SOCKET_HANDLER],
  ["_initialize", ["()"]],
]);

function checkExports(module: Surface): string[] {
  const problems = checkSignatures(module, FUNCTION_EXPORTS);
  if (!isExported(module, "alloc")) problems.push("it does not export alloc(i32) -> i32; export the SDK's allocator");
  if (!isExported(module, "handle_request") && !isExported(module, "ws_message")) {
    problems.push("it exports neither handle_request nor ws_message; export one");
  }
  return problems;
}

export const flaron: FlareAbi<FlaronCall> = {
  name: "flaron",
  importGroups: [
    ...GROUPS.map((group) => ({ module: MODULE, ...group })),
    ...(COMMON_GROUPS as unknown as ImportGroup<FlaronCall>[]),
  ],
  recognises: (module) =>
    module.imports.some((entry) => entry.module.startsWith("flaron/")) ||
    ["handle_request", "ws_message"].some((name) => isExported(module, name)),
  checkExports,
  body: "granted",
  needs: [],
  handlers: (module) => ({ http: isExported(module, "handle_request"), websocket: isExported(module, "ws_message") }),
  start: async (blueprint, guest) => (await import("./program.ts")).flaronProgram(blueprint, guest),
};
