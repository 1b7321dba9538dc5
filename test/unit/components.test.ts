import { expect, test } from "bun:test";
import fc from "fast-check";
import { parseDotenv } from "../../src/cli/test/dotenv.ts";
import * as wit from "../../src/guests/abi/component/types.ts";
import { GuestMemory } from "../../src/guests/sandbox/memory.ts";
import { Glob } from "../../src/stores/named/glob.ts";
import { sortable } from "../../src/stores/named/layout.ts";
import { forAll } from "../support/property.ts";

/** A type, and an arbitrary of its values. */
const typed = fc.letrec((tie) => ({
  any: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom(
      [wit.u8, fc.nat(255)],
      [wit.u16, fc.nat(65_535)],
      [wit.u32, fc.nat(2 ** 32 - 1)],
      [wit.s64, fc.bigInt(-(2n ** 63n), 2n ** 63n - 1n)],
      [wit.string, fc.string({ unit: "grapheme" })],
    ),
    tie("any").map(([type, value]) => [wit.list(type), fc.array(value, { maxLength: 4 })]),
    fc
      .array(tie("any"), { minLength: 1, maxLength: 3 })
      .map((parts) => [wit.tuple(...parts.map(([type]) => type)), fc.tuple(...parts.map(([, value]) => value))]),
    fc
      .tuple(tie("any"), tie("any"))
      .map(([ok, error]) => [
        wit.result(ok[0], error[0]),
        fc.oneof(fc.tuple(fc.constant("ok"), ok[1]), fc.tuple(fc.constant("error"), error[1])),
      ]),
  ),
})).any;

test("a value comes back the same through memory and through parameters", () =>
  forAll([typed.chain(([type, value]) => fc.tuple(fc.constant(type), value))], ([type, value]) => {
    let next = type.size;
    const host = {
      memory: new GuestMemory(new WebAssembly.Memory({ initial: 4 }), { value: 4 }),
      call: { chargeText: () => undefined },
      checkLimits: () => undefined,
      allocate(bytes, alignment) {
        const start = Math.ceil(next / alignment) * alignment;
        next = start + bytes;
        return start;
      },
    };
    type.store(host, 0, value);
    const flat = type.lower(host, value);
    expect(flat.map((part) => (typeof part === "bigint" ? "i64" : "i32"))).toEqual(type.flat);
    expect([type.load(host, 0), type.lift(host, flat)]).toEqual([value, value]);
  }));

test("a glob matches what its regular expression does, and only under its prefix", () => {
  const parts = [
    ["a", "a"],
    ["é", "é"],
    ["*", ".*"],
    ["?", "."],
    ["[a-b]", "[a-b]"],
    ["[^a]", "[^a]"],
    ["\\*", "\\*"],
  ];
  return forAll(
    [
      fc.array(fc.constantFrom(...parts), { maxLength: 5 }),
      fc.string({ unit: fc.constantFrom(..."abé*"), maxLength: 5 }),
    ],
    (pattern, text) => {
      const glob = new Glob(pattern.map(([own]) => own).join(""));
      const matches = new RegExp(`^${pattern.map(([, other]) => other).join("")}$`).test(text);
      expect([glob.matches(text), matches && !text.startsWith(glob.prefix)]).toEqual([matches, false]);
    },
    5000,
  );
});

test("scores sort as their names do", () =>
  forAll([fc.double({ noNaN: true }), fc.double({ noNaN: true })], (a, b) => {
    expect([sortable(a) < sortable(b), sortable(a) === sortable(b)]).toEqual([a < b, a === b]);
  }));

test("a dotenv line is cut at #, split at the first = and unquoted", () => {
  expect(parseDotenv("# no=1\n A = 'x=y' \r\nB=\"a#b\"\nnothing\n=v\nC=")).toEqual([
    ["A", "x=y"],
    ["B", "a"],
    ["C", ""],
  ]);
});
