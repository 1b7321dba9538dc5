import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { concat } from "../../src/base/bytes.ts";
import { Reader, s32, sized, u32, vector, WasmError } from "../../src/guests/wasm/binary.ts";
import { asTableEntry } from "../../src/guests/wasm/hook.ts";
import { Control, instrument } from "../../src/guests/wasm/instrument.ts";
import { decodeModule, encodeModule, Section } from "../../src/guests/wasm/module.ts";
import { readInstruction } from "../../src/guests/wasm/opcodes.ts";
import { forAll } from "../support/property.ts";
import { wat } from "../support/wasm.ts";

async function rewritten(bytes, hook = () => 100) {
  const result = await instrument(decodeModule(bytes), 1);
  const { exports } = new WebAssembly.Instance(new WebAssembly.Module(result.bytes));
  exports[Control.hook].set(0, asTableEntry(hook));
  exports[Control.start]?.();
  return exports;
}

function outcome(exports, input) {
  let result = "trap";
  try {
    result = exports.run(input);
  } catch (error) {
    if (error instanceof WebAssembly.Exception) result = "exception";
  }
  return { result, memory: Buffer.from(exports.memory.buffer, 0, 512).toString("hex"), state: exports.state.value };
}

const address = (value) => `(i32.and ${value} (i32.const 127))`;
const { value: expression } = fc.letrec((tie) => {
  const of = (count, build) => fc.tuple(...Array(count).fill(tie("value"))).map((parts) => build(...parts));
  return {
    value: fc.oneof(
      { depthSize: "medium", maxDepth: 5 },
      fc.oneof(
        fc.integer().map((number) => `(i32.const ${number})`),
        fc.constantFrom("(local.get 0)", "(global.get $state)", "(memory.size)", "(table.size $second)"),
      ),
      of(2, (a, b) => `(i32.add ${a} ${b})`),
      of(2, (a, b) => `(i32.rem_u ${a} ${b})`),
      of(1, (a) => `(local.tee 0 ${a})`),
      of(2, (a, b) => `(block (result i32) (global.set $state ${a}) ${b})`),
      of(3, (a, b, c) => `(if (result i32) ${a} (then ${b}) (else ${c}))`),
      of(3, (a, b, c) => `(select (result i32) ${a} ${b} ${c})`),
      of(2, (a, b) => `(block (result i32) (i32.add (block (result i32) (br_table 0 1 0 ${a} ${b})) (i32.const 5)))`),
      of(1, (a) => `(block (result i32) ${a} (loop (param i32) (result i32) (br_if 0 (call $again))))`),
      of(1, (a) => `(block (result i32) ${a} ${"(i32.const 3) (i32.mul) ".repeat(200)})`),
      of(2, (a, b) => `(block (result i32) (i32.store offset=200 ${address(a)} ${b}) (i32.load (i32.const 200)))`),
      of(3, (a, b, c) => `(block (result i32) (memory.fill ${address(a)} ${b} ${address(c)}) (i32.const 1))`),
      of(2, (a, b) => `(block (result i32) (memory.copy ${address(a)} (i32.const 3) ${address(b)}) (i32.const 2))`),
      of(1, (a) => `(block (result i32) (memory.init $bytes ${address(a)} (i32.const 0) (i32.const 3)) (i32.const 3))`),
      of(1, (a) => `(memory.grow (i32.and ${a} (i32.const 3)))`),
      of(1, (a) => `(table.grow $second (ref.func $double) (i32.and ${a} (i32.const 1)))`),
      of(2, (a, b) => `(call_indirect $second (type $unary) ${a} (i32.and ${b} (i32.const 1)))`),
      of(1, (a) => `(call $tail ${a})`),
      of(2, (a, b) => `(try (result i32) (do (call $maybe_throw ${a})) (catch $thrown) (catch_all ${b}))`),
      of(
        1,
        (a) => `(try (result i32) (do (try (result i32) (do (call $maybe_throw ${a})) (delegate 0))) (catch $thrown))`,
      ),
      of(
        1,
        (a) =>
          `(i32.trunc_sat_f64_s (f64.mul (f64.const 1.5) (f64.promote_f32 (f32.add (f32.const 2) (f32.convert_i32_s ${a})))))`,
      ),
      of(1, (a) => `(i32.wrap_i64 (i64.mul (i64.const -0x123456789abc) (i64.extend_i32_s ${a})))`),
      of(1, (a) => `(i32.atomic.rmw.add (i32.const 8) ${a})`),
      of(
        2,
        (a, b) => `(i32x4.extract_lane 2 (i8x16.shuffle 3 2 1 0 11 11 11 11 16 17 2 3 4 5 6 7
        (v128.load32_lane offset=4 1 ${address(a)} (v128.const i32x4 11 3 2 11))
        (i32x4.mul (v128.load32_zero (i32.const 0)) (i32x4.splat ${b}))))`,
      ),
    ),
  };
});

const program = (body) =>
  wat(`(module
  (type $unary (func (param i32) (result i32)))
  (memory (export "memory") 1 6)
  (table $first 1 funcref) (table $second 2 5 funcref)
  (tag $thrown (param i32))
  (global $state (export "state") (mut i32) (i32.const 0))
  (global $rounds (mut i32) (i32.const 0))
  (elem (table $second) (i32.const 0) func $double $tail)
  (data $bytes "abc")
  (func $double (type $unary) (i32.shl (local.get 0) (i32.const 1)))
  (func $tail (type $unary) (return_call $double (i32.add (local.get 0) (i32.const 1))))
  (func $maybe_throw (type $unary) (if (i32.and (local.get 0) (i32.const 1)) (then (throw $thrown (i32.const 9)))) (local.get 0))
  (func $again (result i32)
    (global.set $rounds (i32.add (global.get $rounds) (i32.const 1))) (i32.and (global.get $rounds) (i32.const 4095)))
  (func $start (global.set $state (i32.const 77))) (start $start)
  (func (export "run") (type $unary) (local i64 f32) ${body}))`);

test("a rewritten module computes what the original does", () =>
  forAll(
    [expression, fc.integer()],
    async (body, input) => {
      const bytes = program(body);
      const original = new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports;
      expect(outcome(await rewritten(bytes), input)).toEqual(outcome(original, input));
    },
    200,
  ));

describe("metering", () => {
  const work = "(global.set $done (i32.add (global.get $done) (i32.const 1)))";
  const skippable = `(if (i32.const 1) (then ${work.repeat(20)})) (block (br_if 0 (i32.const 1)) ${work.repeat(100)})`;

  test.each([
    ["a tight loop", `(loop ${work} (br 0))`],
    ["a loop with a huge body", `(loop ${work.repeat(20_000)} (br 0))`],
    ["a huge body that branches past its charges", `(loop ${skippable.repeat(500)} (br 0))`],
    [
      "long stretches on the way back from recursion",
      `(if (local.get 0) (then (call 0 (i32.sub (local.get 0) (i32.const 1))))) ${work.repeat(5000)}`,
    ],
  ])("asks the host often enough in %s", async (_, body) => {
    const bytes = wat(
      `(module (global $done (export "done") (mut i32) (i32.const 0)) (func (export "run") (param i32) ${body}))`,
    );
    const marks = [];
    const exports = await rewritten(bytes, () => (marks.push(exports.done.value) < 50 ? 10_000 : 0));
    expect(() => exports.run(200)).toThrow(WebAssembly.RuntimeError);
    expect(marks).toHaveLength(50);
    expect(Math.max(...marks.slice(1).map((mark, index) => mark - marks[index]))).toBeLessThan(10_000);
  });

  test("try_table cannot catch the stop", async () => {
    // (loop (try_table (catch_all 0) (loop (br 0)))), which wabt cannot assemble.
    const body = [0, 0x03, 0x40, 0x1f, 0x40, 1, 0x02, 0, 0x03, 0x40, 0x0c, 0, 0x0b, 0x0b, 0x0b, 0x0b];
    const { sections } = decodeModule(wat('(module (func (export "run")))'));
    let asked = 0;
    const bytes = encodeModule(sections.set(Section.code, vector([sized(body)])));
    const exports = await rewritten(bytes, () => (++asked < 3 ? 100 : 0));
    expect(() => exports.run()).toThrow(WebAssembly.RuntimeError);
    expect(asked).toBe(3);
  });
});

test.each([
  ["(module (memory 1 1 shared))", "shared memory"],
  ["(module (memory i64 1))", "64-bit"],
  ["(module (memory 1) (memory 1))", "several memories"],
  ['(module (import "env" "memory" (memory 1)))', "imports the memory env.memory"],
  ["(module (type (struct)))", "WebAssembly GC"],
  ["(module (table 5000000 funcref))", "tables"],
  ['(module (func (export "edged:save")))', "reserves"],
])("%s is refused", async (source, reason) => {
  await expect((async () => instrument(decodeModule(wat(source)), 1))()).rejects.toThrow(reason);
});

test.each([[[0x27]], [[0xe0, 0]], [[0xfc, 0x13]], [[0xfd, 0xff, 0x7f]], [[0xfe, 0x04]], [[0xfb, 0]]])(
  "the unknown opcode %j is refused",
  (bytes) => {
    expect(() => readInstruction(new Reader(new Uint8Array([...bytes, 0, 0, 0])))).toThrow(WasmError);
  },
);

test("a damaged module that is still valid is rewritten to a valid one, or refused", async () => {
  const original = program("(i32x4.extract_lane 0 (i32x4.splat (call $tail (memory.grow (local.get 0)))))");
  let accepted = 0;
  await forAll(
    [fc.integer({ min: 8, max: original.length - 1 }), fc.nat(255)],
    async (offset, byte) => {
      const bytes = original.with(offset, byte);
      if (!WebAssembly.validate(bytes)) return;
      try {
        expect(WebAssembly.validate((await instrument(decodeModule(bytes), 1)).bytes)).toBe(true);
        accepted++;
      } catch (error) {
        if (!(error instanceof WasmError)) throw error;
      }
    },
    5000,
  );
  expect(accepted).toBeGreaterThan(100);
});

test("numbers are encoded as the engine reads them", () =>
  forAll(
    [fc.integer(), fc.nat(2 ** 32 - 1)],
    (signed, unsigned) => {
      expect(new Reader(concat([u32(unsigned)])).u32()).toBe(unsigned);
      const { sections } = decodeModule(wat('(module (func (export "run") (result i32) (i32.const 0)))'));
      const bytes = encodeModule(sections.set(Section.code, vector([sized([0, 0x41, ...s32(signed), 0x0b])])));
      expect(new WebAssembly.Instance(new WebAssembly.Module(bytes)).exports.run()).toBe(signed);
    },
    100,
  ));
