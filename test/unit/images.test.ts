import { expect, test } from "bun:test";
import { zstdCompressSync } from "node:zlib";
import fc from "fast-check";
import { createTar } from "nanotar";
import { zstdFrames } from "../../src/base/http/zstd.ts";
import { bearerChallenge } from "../../src/guests/sources/challenge.ts";
import { applyLayer, fileAt } from "../../src/guests/sources/layers.ts";
import { entriesOf } from "../../src/guests/sources/tar.ts";
import { forAll } from "../support/property.ts";

const content = fc.uint8Array({ minLength: 1, maxLength: 1500, size: "max" });
const files = fc.uniqueArray(fc.record({ name: fc.stringMatching(/^([ab]\/){0,3}[c-z]{1,9}$/), data: content }), {
  selector: ({ name }) => name,
  minLength: 1,
  maxLength: 5,
});
const damage = fc.array(fc.tuple(fc.nat(), fc.constantFrom(...Buffer.from("\0\x01127xLK/. =\n"))), { maxLength: 9 });

function unpacked(tar) {
  const image = new Map();
  applyLayer(image, entriesOf(tar));
  return image;
}

/** A mistake in the reader itself would be a `TypeError` or a `RangeError`. */
function readOrRefuse(read) {
  try {
    read();
  } catch (error) {
    expect(error.name).toBe("Error");
  }
}

test("a layer gives back its files", () =>
  forAll([files], (written) => {
    const image = unpacked(createTar(written));
    expect(written.map(({ name }) => fileAt(image, name))).toEqual(written.map(({ data }) => data));
  }));

test("a damaged layer is read or refused", () =>
  forAll([files, damage, fc.nat(), fc.constantFrom(..."0125xLKg")], (written, changes, length, type) => {
    const tar = createTar(written).with(156, type.charCodeAt(0));
    for (const [offset, byte] of changes) tar[offset % 1024] = byte;
    readOrRefuse(() => fileAt(unpacked(tar.subarray(0, length)), written[0].name));
  }));

const frames = fc.array(fc.oneof(content, fc.nat(300_000).map(Buffer.alloc)).map(zstdCompressSync), {
  minLength: 1,
  maxLength: 4,
});

test("zstd parts into its frames, and a cut or damaged one is read or refused", () =>
  forAll(
    [frames, damage],
    (parts, changes) => {
      const whole = Buffer.concat(parts);
      expect([...zstdFrames(whole, 4)]).toEqual(parts);
      expect(() => [...zstdFrames(whole.subarray(0, -1), 4)]).toThrow("cut short");
      for (const [offset, byte] of changes) whole[offset % whole.length] = byte;
      readOrRefuse(() => [...zstdFrames(whole, 4)]);
    },
    200,
  ));

test("a Bearer challenge gives back its parameters, whatever stands beside it", () =>
  forAll(
    [fc.dictionary(fc.constantFrom("realm", "scope", "service"), fc.string()), fc.constantFrom("", 'Basic realm="x"')],
    (parameters, other) => {
      const quoted = Object.entries(parameters).map(([name, value]) => `${name}="${value.replace(/["\\]/g, "\\$&")}"`);
      const header = `${other}, Bearer ${quoted.join(", ")}, ${other}`;
      expect(Object.fromEntries(bearerChallenge(header))).toEqual({ ...parameters });
    },
  ));
