/**
 * A flare that makes whatever host calls its request body or WebSocket message lists, and reports their results.
 * A step is `[name, ...arguments]`. Text and bytes stand for a pointer and a length, and an object for its JSON.
 */
import { FLARON_IMPORTS, flare } from "./wasm.ts";

/** Besides the imports: return this action at once, loop for ever, or trap. */
const STEPS = [...Object.keys(FLARON_IMPORTS), "return", "spin", "trap"];
const STEP_BYTES = 48;

function dispatch(name, index, omit) {
  const own = { return: "(return (call $wide (i32.const 0)))", spin: "(loop (br 0))", trap: "(unreachable)" }[name];
  if (omit.includes(name)) return "";
  let code = own;
  if (!own) {
    const { parameters, result } = FLARON_IMPORTS[name];
    const types = parameters.split(" ").filter(Boolean);
    const values = types.map((type, i) => `(call ${type === "i64" ? "$wide" : "$narrow"} (i32.const ${i}))`);
    const call = `(call $${name} ${values.join(" ")})`;
    code = { "": call, i32: `(call $number ${call})`, i64: `(call $bytes ${call})` }[result];
  }
  return `(if (i32.eq (i32.load (global.get $step)) (i32.const ${index})) (then ${code}))`;
}

export function probeModule({ omit = [], ...options } = {}) {
  const definitions = `
    (global $script (mut i32) (i32.const 0)) (global $step (mut i32) (i32.const 0)) (global $out (mut i32) (i32.const 0))
    (func $wide (param i32) (result i64)
      (i64.load offset=8 (i32.add (global.get $step) (i32.shl (local.get 0) (i32.const 3)))))
    (func $narrow (param i32) (result i32)
      (i32.add (i32.wrap_i64 (call $wide (local.get 0)))
        (select (global.get $script) (i32.const 0)
          (i32.and (i32.load offset=4 (global.get $step)) (i32.shl (i32.const 1) (local.get 0))))))
    (func $number (param i32)
      (i32.store (global.get $out) (local.get 0))
      (global.set $out (i32.add (global.get $out) (i32.const 4))))
    (func $bytes (param i64)
      (call $number (i32.wrap_i64 (local.get 0)))
      (memory.copy (global.get $out) (call $unpack (local.get 0)))
      (global.set $out (i32.add (global.get $out) (i32.wrap_i64 (local.get 0)))))
    (func $run (param $script i64) (result i64) (local $left i32)
      (global.set $script (call $pointer (local.get $script)))
      (global.set $step (i32.add (global.get $script) (i32.const 4)))
      (local.set $left (i32.load (global.get $script)))
      (loop $next (if (local.get $left) (then
        ${STEPS.map((name, index) => dispatch(name, index, omit)).join("\n")}
        (global.set $step (i32.add (global.get $step) (i32.const ${STEP_BYTES})))
        (local.set $left (i32.sub (local.get $left) (i32.const 1)))
        (br $next))))
      (i64.const -1))
    (func (export "ws_message")
      (drop (call $run (call $ws_event_data)))
      (drop (call $ws_send (i32.const 0) (global.get $out))))`;
  const body = `(local $action i64)
    (local.set $action (call $run (call $req_body)))
    (if (i64.ne (local.get $action) (i64.const -1)) (then (return (i64.shl (local.get $action) (i64.const 32)))))
    (call $resp_body_set (i32.const 0) (global.get $out))`;
  return flare(body, { definitions, pages: 16, arena: 512 * 1024, ...options });
}

export const PROBE = probeModule();

export function script(steps) {
  const head = Buffer.alloc(4 + steps.length * STEP_BYTES);
  head.writeUInt32LE(steps.length);
  const data = [];
  let dataOffset = head.length;
  steps.forEach(([name, ...values], index) => {
    const at = 4 + index * STEP_BYTES;
    head.writeUInt32LE(STEPS.indexOf(name), at);
    let slot = 0;
    const put = (value) => head.writeBigInt64LE(BigInt(value), at + 8 + 8 * slot++);
    for (const value of values) {
      if (typeof value === "number" || typeof value === "bigint") {
        put(value);
        continue;
      }
      const bytes = Buffer.from(
        typeof value === "string" || value instanceof Uint8Array ? value : JSON.stringify(value),
      );
      head[at + 4] |= 1 << slot;
      put(dataOffset);
      put(bytes.length);
      data.push(bytes);
      dataOffset += bytes.length;
    }
  });
  return Buffer.concat([head, ...data]);
}

/** For each step that has a result: a status, bytes, or null for none. */
export function resultsOf(steps, output) {
  let offset = 0;
  return steps.flatMap(([name]) => {
    const kind = FLARON_IMPORTS[name]?.result;
    if (!kind) return [];
    const number = output.readInt32LE(offset);
    offset += 4;
    if (kind === "i32") return [number];
    offset += number;
    return [number === 0 ? null : output.subarray(offset - number, offset)];
  });
}

/** Talks to a probe that `node` serves at `path`. */
export function probeAt(node, path, defaults = {}) {
  const send = (steps, options) => node.request(path, { body: script(steps), ...defaults, ...options });
  const bytes = async (steps, options) => {
    const response = await send(steps, options);
    if (response.status !== 200) throw new Error(`the probe got ${response.status} ${response.error}\n${node.stdout}`);
    return resultsOf(steps, response.bytes);
  };
  const texts = async (steps, options) =>
    (await bytes(steps, options)).map((result) => (Buffer.isBuffer(result) ? result.toString() : result));
  return {
    send,
    bytes,
    texts,
    one: async (...step) => (await texts([step]))[0],
    /** The results as numbers, where they are counters' totals. */
    totals: async (steps) => (await bytes(steps)).map((result) => result?.readBigInt64LE?.() ?? result),
  };
}

/** A probe that may write to both stores. */
export function probe(settings = {}) {
  return { module: PROBE, requires_body: true, writes_spark_kv: true, writes_plasma_kv: true, ...settings };
}
