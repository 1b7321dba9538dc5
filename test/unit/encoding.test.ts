import { expect, test } from "bun:test";
import fc from "fast-check";
import { decodeBase64, decodeHex, decodeUrl, encodeUrl } from "../../src/capabilities/encoding.ts";
import { ksuid } from "../../src/capabilities/ksuid.ts";
import { MemorySnapshot } from "../../src/sandbox/snapshot.ts";
import { formatJson, formatText } from "../../src/telemetry/format.ts";
import { forAll } from "../support/property.ts";

test("each decoder undoes its encoder", () =>
  forAll([fc.uint8Array().map((bytes) => Buffer.from(bytes))], (bytes) => {
    expect(decodeBase64(bytes.toString("base64"))).toEqual(bytes);
    expect(decodeHex(bytes.toString("hex"))).toEqual(bytes);
    expect(decodeUrl(encodeUrl(bytes))).toEqual(bytes);
  }));

test("KSUIDs sort by their second", () =>
  forAll([fc.integer({ min: 1_400_000_000, max: 4_000_000_000 })], (seconds) => {
    expect(ksuid(seconds * 1000) < ksuid((seconds + 1) * 1000)).toBe(true);
  }));

test("any text stays on one printable log line", () =>
  forAll(
    [fc.string({ unit: fc.oneof(fc.constantFrom("\n", "\x1b", "\x9b", "\u202e"), fc.string({ unit: "binary" })) })],
    (text) => {
      const record = { time: 0, level: "info", message: text, fields: { text } };
      expect(formatText(record) + formatJson(record)).not.toMatch(/[\p{Cc}\u202e]/u);
      expect(JSON.parse(formatJson(record))).toMatchObject({ msg: text, text });
    },
  ));

test("a snapshot restores any memory, and zeroes what it has grown by", () => {
  const size = 5 * 4096;
  return forAll([fc.array(fc.oneof(fc.nat(size - 1), fc.constantFrom(0, 4095, 4096, size - 1)))], (marks) => {
    const memory = Buffer.alloc(size);
    for (const offset of marks) memory[offset] = 1;
    const used = Buffer.alloc(size + 4096, 0xff);
    new MemorySnapshot(memory).restore(used);
    expect(used.equals(Buffer.concat([memory], used.length))).toBe(true);
  });
});
