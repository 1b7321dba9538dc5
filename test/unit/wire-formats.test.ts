import { expect, test } from "bun:test";
import fc from "fast-check";
import { parseProxyHeader } from "../../src/base/http/proxy-protocol.ts";
import { fieldLines } from "../../src/base/http/v1/encoder.ts";
import { FrameReader } from "../../src/base/http/v2/frame-reader.ts";
import { headerFrames, SessionError } from "../../src/base/http/v2/frames.ts";
import { encodeFields, HpackDecoder } from "../../src/base/http/v2/hpack.ts";
import { frame } from "../support/http2.ts";
import { forAll } from "../support/property.ts";

const bytesOf = (text) => Buffer.from(text, "latin1");
const decode = (block, maxBytes = 1e6) => new HpackDecoder().decode(block, maxBytes);

test("encoded header fields decode to themselves", () => {
  const name = fc.oneof(
    fc.constantFrom("accept", "cookie", "www-authenticate"),
    fc.stringMatching(/^[a-z0-9-]{1,200}$/),
  );
  return forAll([fc.array(fc.tuple(name, fc.stringMatching(/^([!-~\x80-\xff]{1,300})?$/)))], (pairs) => {
    expect(decode(bytesOf(encodeFields(pairs.flat())))).toEqual(pairs.flat());
  });
});

test.each([[["x", "a\r\nb: c"]], [["x", "\u010a"]], [["x: y", "1"]], [["", "1"]]])("%j is never sent", (headers) => {
  expect(() => fieldLines(headers)).toThrow("HTTP forbids");
  expect(() => encodeFields(headers)).toThrow("HTTP forbids");
});

test("any bytes are a header block or a fault of the session", () =>
  forAll([fc.uint8Array({ maxLength: 40 })], (bytes) => {
    const outcome = Promise.try(() => decode(Buffer.from(bytes)).length % 2).catch((error) =>
      error instanceof SessionError ? 0 : error,
    );
    return expect(outcome).resolves.toBe(0);
  }));

test("a block that repeats one large entry is refused, and the table stays in step", () => {
  const decoder = new HpackDecoder();
  const entry = `\x40\x01x\x7e${"v".repeat(126)}`;
  expect(decoder.decode(bytesOf(entry + "\xbe".repeat(10_000)), 32_768)).toBeUndefined();
  expect(decoder.decode(bytesOf("\xbe"), 32_768)).toEqual(["x", "v".repeat(126)]);
});

test("frames are read the same wherever their bytes are cut, and a header block comes whole", () => {
  const payload = fc.nat(40_000).map((length) => "x".repeat(length % 3 ? length % 20 : length));
  return forAll(
    [fc.array(fc.tuple(fc.boolean(), payload), { maxLength: 5 }), fc.array(fc.nat(30), { maxLength: 30 })],
    (items, cuts) => {
      const sent = items.map(([isHead, text]) => (isHead ? [1, text] : [0, text.slice(0, 16_384)]));
      let rest = Buffer.concat(
        sent.map(([type, text]) => (type ? bytesOf(headerFrames(1, text, false)) : frame(0, 0, 1, text))),
      );
      const read = [];
      const reader = new FrameReader(50_000, {
        onFrame: ({ type, payload: bytes }) => read.push([type, String(bytes)]),
      });
      for (const length of [...cuts, rest.length]) {
        reader.push(rest.subarray(0, length));
        rest = rest.subarray(length);
      }
      expect([read, reader.withinHeaders]).toEqual([sent, false]);
    },
  );
});

test("a PROXY header is complete only with its last byte, and names its client", () =>
  forAll([fc.ipV4(), fc.nat(65_535), fc.boolean()], (address, port, isBinary) => {
    const fields = [0x21, 0x11, 0, 12, ...address.split(".").map(Number), 10, 0, 0, 1, port >> 8, port & 255, 0, 80];
    const header = bytesOf(
      isBinary
        ? `\r\n\r\n\0\r\nQUIT\n${String.fromCharCode(...fields)}`
        : `PROXY TCP4 ${address} 10.0.0.1 ${port} 80\r\n`,
    );
    expect(Array.from(header, (_, length) => parseProxyHeader(header.subarray(0, length))).filter(Boolean)).toEqual([]);
    expect(parseProxyHeader(Buffer.concat([header, bytesOf("GET")]))).toEqual({
      length: header.length,
      endpoints: { remote: { address, port }, local: { address: "10.0.0.1", port: 80 } },
    });
  }));

test.each([
  "PROXY TCP4 1.2.3 1.2.3.4 1 2\r\n",
  "PROXY TCP4 ::1 ::1 1 2\r\n",
  "PROXY TCP4 1.2.3.4 1.2.3.4 65536 2\r\n",
  `PROXY UNKNOWN ${"x".repeat(100)}`,
  "\r\n\r\n\0\r\nQUIT\n\x31\x11\0\x0c",
  "\r\n\r\n\0\r\nQUIT\n\x21\x11\0\x04",
  "\r\n\r\n\0\r\nQUIT\n\x21\x11\xff\xff",
])("the PROXY header %j is malformed", (text) => {
  expect(() => parseProxyHeader(bytesOf(text))).toThrow("malformed");
});
