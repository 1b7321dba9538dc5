import { expect, test } from "bun:test";
import fc from "fast-check";
import { BodyBuffer } from "../../src/guests/abi/filter/body-buffer.ts";
import { detectDialect } from "../../src/guests/abi/proxy-wasm/dialect.ts";
import { decodePairs, encodePairs } from "../../src/guests/abi/proxy-wasm/pairs.ts";
import { respEnd } from "../../src/guests/capabilities/redis.ts";
import { applyLayer } from "../../src/guests/sources/layers.ts";
import { parseReference } from "../../src/guests/sources/registry.ts";
import { forAll } from "../support/property.ts";

const latin1 = fc.uint8Array({ maxLength: 12 }).map((bytes) => Buffer.from(bytes).toString("latin1"));

test("a header map has the specification's layout", () => {
  expect(encodePairs(["a", "bc"]).toString("hex")).toBe("010000000100000002000000" + "6100626300");
});

test("a header map comes back as it was, and one cut short is refused", () =>
  forAll([fc.array(fc.tuple(latin1, latin1), { minLength: 1 }), fc.nat()], (pairs, cut) => {
    const bytes = encodePairs(pairs.flat());
    expect(decodePairs(bytes)).toEqual(pairs.flat());
    expect(decodePairs(bytes.subarray(0, 1 + (cut % (bytes.length - 1))))).toBeUndefined();
  }));

test("a body buffer splices as an array does", () =>
  forAll([fc.array(fc.tuple(fc.nat(40), fc.nat(40), fc.uint8Array()))], (edits) => {
    const [buffer, model] = [new BodyBuffer("request", 10_000), []];
    for (const [start, count, bytes] of edits) {
      buffer.splice(start, count, bytes);
      model.splice(start, count, ...bytes);
    }
    expect([...buffer.take()]).toEqual(model);
  }));

const { value: resp } = fc.letrec((tie) => ({
  value: fc.oneof(
    { maxDepth: 3 },
    fc.constantFrom("+OK\r\n", "-ERR no\r\n", ":-7\r\n", "$-1\r\n", "*-1\r\n"),
    latin1.map((text) => `$${text.length + 2}\r\n${text}\r\n\r\n`),
    fc.array(tie("value"), { maxLength: 3 }).map((items) => `*${items.length}\r\n${items.join("")}`),
  ),
}));

test("a Redis reply ends where it ends, however much of it or after it has come", () =>
  forAll([resp, resp, fc.nat()], (first, second, cut) => {
    const length = cut % (first.length + second.length);
    const bytes = Buffer.from(first + second, "latin1").subarray(0, length);
    expect(respEnd(bytes)).toBe(length < first.length ? undefined : first.length);
  }));

test.each([
  [["proxy_http_call", "proxy_continue_stream"], "envoy"],
  [["proxy_http_call"], "fastedge"],
  [["proxy_http_call", "proxy_log"], "envoy"],
  [["proxy_dictionary_get"], "fastedge"],
  [["proxy_abi_version_0_2_100", "proxy_http_call"], "higress"],
])("%j is %s", (symbols, dialect) => expect(detectDialect(new Set(symbols))).toBe(dialect));

test("image references are read as Docker reads them", () => {
  const digest = `sha256:${"a".repeat(64)}`;
  expect(["oci://app", "oci://team/app:1.0", `oci://r.example:5000/a/b:v1@${digest}`].map(parseReference)).toEqual([
    { host: "docker.io", repository: "library/app", version: "latest" },
    { host: "docker.io", repository: "team/app", version: "1.0" },
    { host: "r.example:5000", repository: "a/b", version: digest },
  ]);
  expect(parseReference("oci://r.example/a__b/c---d.e_f").repository).toBe("a__b/c---d.e_f");
  for (const url of [
    "oci://r.example/a/../b",
    "oci://r.example/App",
    "oci://a:b@r.example/c",
    ...["a//b", "a/./b", "a/-b", "a___b", `a:${"1".repeat(129)}`].map((name) => `oci://r.example/${name}`),
    "oci://r.example?a/b",
  ]) {
    expect(() => parseReference(url)).toThrow("an image must be");
  }
});

test("a layer's whiteouts hide files and folders of earlier layers only", () => {
  const files = new Map();
  const apply = (...names) =>
    applyLayer(
      files,
      names.map((name) => ({ name, data: new Uint8Array(1) })),
    );
  apply("a", "old/b", "older/c", "./d/e", "d/f/g");
  apply("d/new", "d/.wh..wh..opq", ".wh.old", "a", ".wh.a");
  expect([...files.keys()].sort()).toEqual(["a", "d/new", "older/c"]);
});
