import createWabt from "wabt";

/**
 * A flare for the fleet benchmarks. The last byte of its URL picks what it does:
 * `i` increments a counter; `f` writes 1,000 keys of 100 bytes under new names.
 */
const SOURCE = `(module
  (import "flaron/v1" "req_url" (func $url (result i64)))
  (import "flaron/v1" "id_ulid" (func $ulid (result i64)))
  (import "flaron/v1" "plasma_set" (func $set (param i32 i32 i32 i32) (result i32)))
  (import "flaron/v1" "plasma_increment" (func $increment (param i32 i32 i64) (result i64)))
  (memory (export "memory") 1)
  (data (i32.const 0) "n")
  (func (export "alloc") (param i32) (result i32) (i32.const 1024))
  (func $fill (param $left i32)
    (loop
      (if (call $set (i32.const 1024) (i32.wrap_i64 (call $ulid)) (i32.const 8) (i32.const 100)) (then unreachable))
      (br_if 0 (local.tee $left (i32.sub (local.get $left) (i32.const 1))))))
  (func (export "handle_request") (result i64) (local $verb i32)
    (local.set $verb (i32.load8_u offset=1023 (i32.wrap_i64 (call $url))))
    (if (i32.eq (local.get $verb) (i32.const 0x66)) (then (call $fill (i32.const 1000))))
    (if (i32.eq (local.get $verb) (i32.const 0x69)) (then (drop (call $increment (i32.const 0) (i32.const 1) (i64.const 1)))))
    (i64.const 0x100000000)))`;

export async function assemble(source: string): Promise<Uint8Array> {
  return (await createWabt()).parseWat("flare.wat", source).toBinary({}).buffer;
}

export function writerFlare(): Promise<Uint8Array> {
  return assemble(SOURCE);
}
