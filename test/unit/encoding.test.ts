import { expect, test } from "bun:test";
import fc from "fast-check";
import { PageWiper } from "../../src/base/platform/page-wiper.ts";
import { formatJson, formatText } from "../../src/base/telemetry/format.ts";
import { FrameTracker } from "../../src/gateway/origins/frame-tracker.ts";
import { decodeBase64, decodeHex, decodeUrl, encodeUrl } from "../../src/guests/capabilities/encoding.ts";
import { ksuid } from "../../src/guests/capabilities/ksuid.ts";
import { MemorySnapshot } from "../../src/guests/sandbox/snapshot.ts";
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

test("the frame tracker stops exactly at the end of a frame, however the stream is cut", () => {
  const frame = fc.tuple(fc.constantFrom(0, 1, 125, 126, 65_535, 65_536), fc.boolean()).map(([length, masked]) => {
    const extended = Buffer.alloc(length < 126 ? 0 : length < 65_536 ? 2 : 8);
    if (extended.length > 0)
      extended.writeUIntBE(length, Math.max(0, extended.length - 4), Math.min(4, extended.length));
    const second = (masked ? 0x80 : 0) | (length < 126 ? length : length < 65_536 ? 126 : 127);
    return Buffer.concat([Buffer.from([0x82, second]), extended, Buffer.alloc(length + (masked ? 4 : 0), 0xff)]);
  });
  return forAll([fc.array(frame, { minLength: 1, maxLength: 4 }), fc.nat(), fc.nat(12)], (frames, which, into) => {
    const ends = frames.map((_, index) => Buffer.concat(frames.slice(0, index + 1)).length);
    const stream = Buffer.concat(frames);
    const cut = Math.min([0, ...ends][which % frames.length] + into, stream.length);
    const tracker = new FrameTracker();
    tracker.pass(stream.subarray(0, cut));
    expect(cut + tracker.pass(stream.subarray(cut), true)).toBe([0, ...ends].find((end) => end >= cut));
  });
});

test("a snapshot restores any memory, and zeroes what it has grown by", () => {
  const size = 5 * 4096;
  return forAll([fc.array(fc.oneof(fc.nat(size - 1), fc.constantFrom(0, 4095, 4096, size - 1)))], (marks) => {
    const memory = Buffer.alloc(size);
    for (const offset of marks) memory[offset] = 1;
    const used = Buffer.alloc(size + 4096, 0xff);
    const snapshot = MemorySnapshot.of(memory, {});
    new PageWiper(used, snapshot.zeroRanges(used.length)).wipe();
    snapshot.restoreData(used);
    expect(used.equals(Buffer.concat([memory], used.length))).toBe(true);
  });
});
