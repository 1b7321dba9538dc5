import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { HybridClock } from "../../src/stores/clock.ts";
import { decodePlasma, encodePlasma } from "../../src/stores/plasma-codec.ts";
import { deltaOf, EMPTY_RECORD, merge, readValue, valueAfter } from "../../src/stores/plasma-record.ts";
import { forAll } from "../support/property.ts";

const bytes = (text) => new TextEncoder().encode(text);
const add = (amount) => ({ assign: undefined, add: amount });
const set = (text) => ({ assign: bytes(text), add: undefined });
const DELETE = { assign: null, add: undefined };

class Replica {
  record = EMPTY_RECORD;

  constructor(id, wallMs = 1000) {
    this.clock = new HybridClock(() => wallMs, String(id).padStart(16, "0"));
  }

  apply(...changes) {
    for (const change of changes) this.hear(deltaOf(this.record, change, this.clock));
    return this;
  }

  hear(record) {
    this.record = merge(this.record, record);
    return this;
  }
}

const change = fc.record({
  assign: fc.oneof(fc.constantFrom(undefined, undefined, null), fc.uint8Array({ maxLength: 4 })),
  add: fc.option(fc.bigInt({ min: -(2n ** 63n), max: 2n ** 63n - 1n }), { nil: undefined }),
});

/** The states that three replicas with skewed clocks reach by writing and by hearing each other. */
const states = fc
  .array(fc.tuple(fc.nat(2), fc.oneof(change, fc.nat(2))), { maxLength: 30, size: "max" })
  .map((steps) => {
    const replicas = [new Replica(1, 1000), new Replica(2, 1000), new Replica(3, 5000)];
    for (const [index, step] of steps) {
      if (typeof step === "number") replicas[index].hear(replicas[step].record);
      else replicas[index].apply(step);
    }
    return replicas.map(({ record }) => record);
  });

test("merge is commutative, associative and idempotent", () =>
  forAll([states], ([a, b, c]) => {
    expect(merge(a, b)).toEqual(merge(b, a));
    expect(merge(merge(a, b), c)).toEqual(merge(a, merge(b, c)));
    expect(merge(a, a)).toEqual(a);
  }));

test("a record survives its codec", () =>
  forAll([states], ([a, b]) => {
    expect(decodePlasma(encodePlasma(merge(a, b)))).toEqual(merge(a, b));
  }));

test("the stored form stays as it is", () => {
  const { record } = new Replica(1).apply(add(-2n), set("v"));
  const [early, late, replica, sum] = ["412e848000000000", "412e848200000000", "0000000000000001", "fffffffffffffffe"];
  expect(Buffer.from(encodePlasma(record)).toString("hex")).toBe(
    ["02", "00000001", late, replica, replica, early, early, sum, early, sum, "76"].join(""),
  );
});

test("on one replica a record behaves as a plain variable", () =>
  forAll([fc.array(change)], (changes) => {
    expect(readValue(new Replica(1).apply(...changes).record)).toEqual(changes.reduce(valueAfter, null));
  }));

describe("of two replicas that agreed on 10", () => {
  function converge(left, right) {
    const a = new Replica(1).apply(add(10n));
    const b = new Replica(2, 2000).hear(a.record);
    return readValue(merge(a.apply(...left).record, b.apply(...right).record));
  }

  test.each([
    ["increments add up", [add(1n)], [add(-3n)], 8n],
    ["a delete removes only what it has seen", [add(1n)], [DELETE], 1n],
    ["two deletes remove it once", [DELETE, add(1n)], [DELETE, add(2n)], 3n],
    ["a value beats an increment, even a later one", [set("v")], [add(1n)], bytes("v")],
    ["the later value wins", [set("early")], [set("late")], bytes("late")],
    ["a later delete beats a value", [set("v")], [DELETE], null],
  ])("%s", (_, left, right, value) => {
    expect(converge(left, right)).toEqual(value);
  });
});

test("a write beats the one that it has seen, however far ahead that one's clock was", () => {
  const ahead = new Replica(1, 9_000_000).apply(set("old"));
  expect(readValue(merge(ahead.record, new Replica(2).hear(ahead.record).apply(set("new")).record))).toEqual(
    bytes("new"),
  );
});

test("a node restored from an old copy neither loses new counts nor repeats old ones", () => {
  const node = new Replica(1).apply(add(5n));
  const backup = node.record;
  const fleet = node.apply(add(5n)).record;
  expect(readValue(merge(fleet, new Replica(2).hear(backup).apply(add(1n)).record))).toBe(11n);
});

test("a counter restarts from zero on a replica that has collected its tombstone, and on one that has not", () => {
  const node = new Replica(1).apply(add(100n), DELETE);
  const tombstone = node.record;
  node.record = EMPTY_RECORD;
  expect(readValue(merge(tombstone, node.apply(add(1n)).record))).toBe(1n);
});
