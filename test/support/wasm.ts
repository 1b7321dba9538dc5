import createWabt from "wabt";

const wabt = await createWabt();
const FEATURES = ["exceptions", "tail_call", "threads", "multi_memory", "memory64", "function_references", "gc"];

export function wat(source) {
  const module = wabt.parseWat("test.wat", source, Object.fromEntries(FEATURES.map((name) => [name, true])));
  const { buffer } = module.toBinary({});
  module.destroy();
  return buffer;
}

const PAIR = "i32 i32";
const names = (prefix, list) => list.split(" ").map((name) => prefix + name);

/** Parameters and result of every import, written out again here so that the host's own table is checked. */
export const FLARON_IMPORTS = Object.fromEntries(
  [
    ["", "i64", names("", "req_method req_url req_body spark_list plasma_list snowflake_id")],
    ["", "i64", [...names("id_", "ulid ksuid snowflake"), ...names("ws_", "conn_id event_type event_data")]],
    ["", "i32", ["ws_close_code"]],
    ["i32", "", ["resp_set_status", "ws_close_conn"]],
    ["i32", "i64", ["crypto_random_bytes", "id_nanoid"]],
    [PAIR, "", ["resp_body_set", "spark_delete", ...names("log_", "info warn error")]],
    [PAIR, "i32", ["plasma_delete", "ws_send"]],
    [PAIR, "i64", names("", "req_header_get secret_get spark_get plasma_get id_uuid timestamp")],
    [PAIR, "i64", names("crypto_", "hash hmac sign_jwt encrypt_aes decrypt_aes")],
    [PAIR, "i64", names("encoding_", "base64_encode base64_decode hex_encode hex_decode url_encode url_decode")],
    [`${PAIR} i64`, "i64", ["plasma_increment", "plasma_decrement"]],
    [`${PAIR} ${PAIR}`, "", ["resp_header_set"]],
    [`${PAIR} ${PAIR}`, "i32", ["spark_pull", "plasma_set"]],
    [`${PAIR} ${PAIR}`, "i64", ["beam_fetch"]],
    [`${PAIR} ${PAIR} i32`, "i32", ["spark_set"]],
  ].flatMap(([parameters, result, list]) => list.map((name) => [name, { parameters, result }])),
);

/**
 * A flare from the body of its `handle_request`, which responds unless it returns earlier. It imports what it calls.
 * Its memory has 8 pages, of which `alloc` serves the last 4 unless `arena` and `pages` say otherwise.
 */
export function flare(body, { imports = "", definitions = "", pages = 8, arena = 256 * 1024 } = {}) {
  const used = Object.entries(FLARON_IMPORTS).filter(([name]) => new RegExp(`\\$${name}\\b`).test(body + definitions));
  const declare = ([name, { parameters, result }]) =>
    `(import "flaron/v1" "${name}" (func $${name} (param ${parameters}) (result ${result})))`;
  const handler = `(func (export "handle_request") (result i64) (local $i i32) ${body} (i64.const 0x100000000))`;
  return wat(`(module
    ${used.map(declare).join("\n")} ${imports}
    (memory (export "memory") ${pages})
    (global $used (mut i32) (i32.const 0))
    (func (export "alloc") (param $size i32) (result i32)
      (if (i32.gt_u (local.get $size) (i32.sub (i32.const ${arena}) (global.get $used))) (then (return (i32.const 0))))
      (i32.add (i32.const ${pages * 65536 - arena}) (global.get $used))
      (global.set $used (i32.add (global.get $used) (local.get $size))))
    (func $pointer (param i64) (result i32) (i32.wrap_i64 (i64.shr_u (local.get 0) (i64.const 32))))
    (func $unpack (param i64) (result i32 i32) (call $pointer (local.get 0)) (i32.wrap_i64 (local.get 0)))
    ${definitions}
    ${body === null ? "" : handler})`);
}

/** A flare that answers with a fixed text. */
export function sayer(text) {
  const definitions = `(data (i32.const 0) "${text}")`;
  return flare(`(call $resp_body_set (i32.const 0) (i32.const ${text.length}))`, { definitions });
}
