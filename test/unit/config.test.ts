import { describe, expect, test } from "bun:test";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import fc from "fast-check";
import { UsageError } from "../../src/base/errors.ts";
import { loadConfig } from "../../src/config/load.ts";
import { secretFromFile } from "../../src/config/secrets.ts";
import { makePlan } from "../../src/node/serving/planner.ts";
import { ROOT, workbench, writeFiles } from "../support/node.ts";
import { forAll } from "../support/property.ts";
import { sayer } from "../support/wasm.ts";

const folder = workbench().folder({ "f.wasm": sayer("x"), empty: "\n" });

async function plan(content) {
  writeFiles(folder, { "node.yaml": content });
  return makePlan(await loadConfig(join(folder, "node.yaml")));
}

async function complaint(content) {
  const error = await plan(content).catch((thrown) => thrown);
  expect(error).toBeInstanceOf(UsageError);
  return error.message.replaceAll(`${folder}/`, "");
}

const site = (lines) => `sites:\n  - domains: [a.example]\n    ${lines.replaceAll("\n", "\n    ")}\n`;

test.each([
  ["", "node.yaml is empty"],
  ["- a", "node.yaml:1:1: must be a mapping"],
  ["sits: []", 'node.yaml:1:1: sits: unknown key; the nearest valid key is "sites"'],
  ["log:\n\tlevel: info", "node.yaml:2:1: Tabs are not allowed as indentation; indent with spaces"],
  ["log:\n  level:\u00a0info", "node.yaml:2:9: a no-break space"],
  ["log: {}\nlog: {}", "node.yaml:2:1: this key is given twice"],
  ["log: {}\n---\nlog: {}", "several documents"],
  ["log: { level: loud }", "log.level: must be one of debug, info, warn, error"],
  ["log: { access: yes }", "log.access: must be true or false"],
  ["log: []", "log: must be a mapping"],
  ["log:", "log: is empty, and must be a mapping"],
  ["listen: { http: 8080 }", "listen.http: must be host:port"],
  ["listen: { http: 127.0.0.1:9080 }", "admin.listen: another listener has 127.0.0.1:9080 too"],
  ["cluster: { advertise: 0.0.0.0:7946 }", "cluster.advertise: must be a host and port that other nodes can dial"],
  ["listen: { trusted_proxies: [10.0.0.0/33] }", "listen.trusted_proxies[0]: must be an IP address or a CIDR"],
  ["sites: [{ origin: 'http://a' }]", "node.yaml:1:9: sites[0].domains: is required"],
  [
    "sites: [{ domains: [*.a.example] }]",
    "node.yaml:1:21: this alias names no anchor; a value that starts with * needs quotes",
  ],
  ["sites: [{ domains: ['http://a.example'] }]", "no scheme or port"],
  ["sites: [{ domains: [a] }, { name: b, domains: [A.] }]", 'sites[1].domains[0]: "a" is listed earlier'],
  ["sites: [{ domains: [a] }, { name: a, domains: [b] }]", 'sites[1].name: an earlier site is named "a"'],
  [
    site("origin: http://a/path?query"),
    "node.yaml:3:5: sites[0].origin: must be http://, https:// or h2c:// with a host and no query",
  ],
  [site("routes: [{ path: /a/*/b }]"), "have * only at its end"],
  [site("routes: [{ path: /a }, { path: /%61 }]"), "routes[1].path: an earlier route already takes /a"],
  [
    site("flares: { abc: { module: f.wasm } }\nroutes: [{ path: /, flare: abd }]"),
    'no flare "abd"; the nearest is "abc"',
  ],
  [site("flares: [{ module: f.wasm }]"), "sites[0].flares: must be a mapping"],
  [site("flares: { constructor: { module: f.wasm } }"), "sites[0].flares.constructor: this name is reserved"],
  [site("flares: { f: { module: f.wasm, limits: { cpu_ms: 0 } } }"), "cpu_ms: must be a whole number from 1 to"],
  [site("flares: { f: { module: f.wasm, limits: { cpu_ms: 5ms } } }"), "must be a number, with no unit"],
  [site("flares: { f: { module: f.wasm, allowed_fetch_urls: [a.example] } }"), "must be a URL pattern"],
  [site(`flares: { f: { module: f.wasm, sha256: "${"0".repeat(64)}" } }`), "not the one in sha256"],
  [site("flares: { f: { module: /dev/zero } }"), "is larger than the limit"],
  [site("secrets: { k: { value: 007 } }"), "value: must be text, but YAML reads it as a number; put it in quotes"],
  [site("secrets: { k: { env: A, file: b } }"), "must have exactly one of env, file and value"],
  [site("secrets: { k: { env: EDGED_TEST_UNSET } }"), "EDGED_TEST_UNSET is empty or not set"],
  [site("secrets: { k: { file: empty } }"), "empty is empty"],
  [Buffer.from("log: {}\n# caf\xe9", "latin1"), "node.yaml:2: the file is not UTF-8 or UTF-16 text"],
])("%j is refused with %j", async (content, message) => {
  expect(await complaint(content)).toContain(message);
});

test("every mistake is reported at once", async () => {
  expect((await complaint("log: { level: 1, acess: true }\nnode: 1")).split("\n")).toHaveLength(3);
});

test.each([
  "secrets: { k: hunter2 }",
  "secrets: { k: { value: [hunter2] } }",
  'secrets: { k: { value: "hunter2 } }',
  "secrets: { k: { value: *hunter2 } }",
  "secrets: { k: { value: !hunter2 } }",
  "secrets:\n  k:\n    value: |hunter2",
  "secrets: { k: { value:hunter2 } }",
  "secrets: { k: { value: a,hunter2 } }",
  "origin: http://user:hunter2@a.example",
])("the complaint about %j does not repeat the secret", async (lines) => {
  expect(await complaint(site(lines))).not.toContain("hunter2");
});

test("anchors and merge keys work, but cannot blow up", async () => {
  const { flares } = await plan(
    site("flares:\n  a: &base { module: f.wasm, requires_body: true }\n  b: { <<: *base }"),
  );
  expect(flares.map(({ grants }) => grants.requires_body)).toEqual([true, true]);
  const levels = Array.from({ length: 12 }, (_, level) => `l${level + 1}: &l${level + 1} [${`*l${level},`.repeat(9)}]`);
  expect(await complaint(["l0: &l0 [x]", ...levels].join("\n"))).toContain("alias");
});

test("what is valid but cannot work is a warning", async () => {
  const { config } = await plan(site("flares: { f: { module: f.wasm, allowed_secrets: [k] } }"));
  expect(config.problems.warnings).toEqual([
    expect.stringContaining("never runs"),
    expect.stringContaining('no secret "k"'),
  ]);
});

test("a damaged file loads or gets a message, never a crash", () => {
  const sample = readFileSync(join(ROOT, "config/node.yaml"), "utf8");
  const noise = fc.string({ unit: fc.constantFrom(..."\n\t -:[]{}&*!|>'\"#%,?a1") });
  return forAll([fc.nat(sample.length), fc.nat(20), noise], (offset, cut, text) =>
    plan(sample.slice(0, offset) + text + sample.slice(offset + cut)).catch((error) => {
      expect(error).toBeInstanceOf(UsageError);
    }),
  );
});

describe("a secret file", () => {
  const text = "line one\nline two";
  test.each([
    Buffer.from(text),
    Buffer.from(`${text}\n`),
    Buffer.from(`\ufeff${text.replace("\n", "\r\n")}\r\n`),
    Buffer.from(`\ufeff${text}\r\n`, "utf16le"),
    Buffer.from(`\ufeff${text}`, "utf16le").swap16(),
  ])("reads as its text however it was saved (%#)", (bytes) => {
    expect(Buffer.from(secretFromFile(bytes)).toString()).toBe(text);
  });

  test("keeps every byte of a binary key", () =>
    forAll(
      [fc.constantFrom("", "00", "4100", "fffe", "feff"), fc.uint8Array({ minLength: 30, maxLength: 30 })],
      (start, rest) => {
        const key = Buffer.concat([Buffer.from(start, "hex"), rest, Buffer.from([0xc0, 0x0a])]);
        expect(Buffer.from(secretFromFile(key))).toEqual(key);
      },
    ));
});
