import { expect, test } from "bun:test";
import fc from "fast-check";
import { enablePageTracking, PageWiper } from "../../src/base/platform/page-wiper.ts";
import { forAll } from "../support/property.ts";

await enablePageTracking();
const BYTES = 32 * 65_536;
const KEPT = [700_000, 700_100];
const RANGES = [
  [0, KEPT[0]],
  [KEPT[1], BYTES],
];

function wipedMemory() {
  const memory = Buffer.from(new WebAssembly.Memory({ initial: 32, maximum: 32 }).buffer).fill(7, ...KEPT);
  return { memory, wiper: new PageWiper(memory, RANGES) };
}

test("whatever is written, a wipe zeroes it and nothing else", () => {
  const usual = fc.constantFrom(0, 5000, 699_999, 700_100, 1_500_000, BYTES - 1);
  const write = fc.tuple(
    fc.oneof({ arbitrary: usual, weight: 8 }, fc.noBias(fc.nat(BYTES - 1))),
    fc.constantFrom(1, 1, 1, 9000, 600_000),
  );
  const expected = Buffer.alloc(BYTES).fill(7, ...KEPT);
  return forAll(
    [fc.array(fc.array(write, { maxLength: 3 }), { minLength: 20, maxLength: 100 })],
    (invocations) => {
      const { memory, wiper } = wipedMemory();
      for (const writes of invocations) {
        for (const [start, length] of writes)
          memory.fill(1, start, Math.min(start + length, start < KEPT[0] ? KEPT[0] : BYTES));
        memory.fill(7, ...KEPT);
        wiper.wipe();
        // Reading maps a page too, so only what was written is looked at before the end.
        for (const [start] of writes) expect(memory[start]).toBe(expected[start]);
      }
      expect(memory.equals(expected)).toBe(true);
    },
    60,
  );
});

test("only the pages that are in use are filled", () => {
  const { memory, wiper } = wipedMemory();
  let filled = 0;
  memory.fill = (value, start, end) => {
    filled += end - start;
    return Buffer.prototype.fill.call(memory, value, start, end);
  };
  for (let round = 0; round < 10; round++) {
    [filled, memory[5000], memory[1_500_000]] = [0, 1, 1];
    wiper.wipe();
  }
  expect([memory[5000], memory[1_500_000], filled <= BYTES / 8]).toEqual([0, 0, true]);
});
