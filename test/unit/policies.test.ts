import { describe, expect, test } from "bun:test";
import fc from "fast-check";
import { parse } from "yaml";
import { Logger } from "../../src/base/telemetry/log.ts";
import { Problems } from "../../src/config/problems.ts";
import { Counters } from "../../src/gateway/policies/limits/counters.ts";
import { MaskingEngine } from "../../src/gateway/policies/masking/engine.ts";
import { compileGrok } from "../../src/gateway/policies/masking/grok.ts";
import { Masker } from "../../src/gateway/policies/masking/masks.ts";
import { compileOperations, sequence } from "../../src/gateway/policies/three-scale/operations.ts";
import { chain } from "../../src/guests/filters/chain.ts";
import { forAll } from "../support/property.ts";

const CPU_MS = 60_000;
const rule = (regex, type, value = "") => ({ regex: compileGrok(regex), type, value, restore: true });

function cut(whole, positions) {
  const ends = [...positions.map((position) => position % (whole.length + 1)).sort((a, b) => a - b), whole.length];
  return ends.map((end, index) => whole.slice(ends[index - 1] ?? 0, end));
}

describe("a streamed response", () => {
  const rules = [rule("秘(\\d)", "replace", "«🙈$1»"), rule("sk-[^ ]+", "hash")];
  const engine = new MaskingEngine(
    { deny_openai: true, deny_jsonpath: [], deny_raw: true, words: ["bad deed", "张三"], rules },
    new Uint8Array(32),
  );
  const word = fc.constantFrom(
    "秘1",
    "秘2",
    "sk-é",
    'sk-"秘3',
    "«",
    "«🙈",
    "héllo",
    "世界",
    "bad",
    "deeds",
    "😀",
    "\n",
  );
  const positions = fc.array(fc.nat(), { maxLength: 30 });

  /** What a client reads of each field of two choices, when the origin says `text` in all four. */
  function relay(exchange, text, eventCuts, byteCuts, lineBreak) {
    const events = ["reasoning_content", "content"].flatMap((field) =>
      cut(text, eventCuts).flatMap((piece) =>
        [0, 1].map((index) => JSON.stringify({ choices: [{ index, delta: { [field]: piece } }] })),
      ),
    );
    const pieces = cut(
      Buffer.from([...events, "[DONE]"].map((data) => `data: ${data}${lineBreak}${lineBreak}`).join("")),
      byteCuts,
    );
    const sent = pieces.map(
      (piece, at) => engine.events(1, at === 0 ? exchange : undefined, piece, at === pieces.length - 1, CPU_MS).body,
    );
    const lines = Buffer.concat(sent).toString().trim().split("\n\n");
    expect(lines.pop()).toBe("data: [DONE]");
    const choices = lines.flatMap((line) => JSON.parse(line.slice("data:".length)).choices);
    return [0, 1].flatMap((index) =>
      ["reasoning_content", "content"].map((field) =>
        choices.map((choice) => (choice.index === index && choice.delta[field]) || "").join(""),
      ),
    );
  }

  const ask = (content) => {
    const { exchange, body } = engine.request(Buffer.from(JSON.stringify({ messages: [{ content }] })), CPU_MS);
    return { exchange, masked: body ? JSON.parse(Buffer.from(body)).messages[0].content : content };
  };

  test("is restored wherever its events and its bytes are cut", () =>
    forAll(
      [fc.array(word), positions, positions, fc.constantFrom("\n", "\r\n")],
      (words, eventCuts, byteCuts, lineBreak) => {
        const text = words.join(" ");
        const { exchange, masked } = ask(text);
        expect(masked).not.toMatch(/秘|sk-/);
        expect(relay(exchange, masked, eventCuts, byteCuts, lineBreak)).toEqual([text, text, text, text]);
      },
    ));

  test("gives nothing of a denied word, wherever it is cut", () =>
    forAll(
      [fc.array(word), fc.constantFrom("bad deed", "张三"), fc.array(word), positions, positions],
      (before, denied, after, ...cuts) => {
        const start = `${before.join(" ")}. `;
        for (const text of relay(ask("").exchange, `${start}${denied} ${after.join(" ")}`, ...cuts, "\n"))
          expect(start.slice(0, text.length)).toBe(text);
      },
    ));
});

test("masking finds what a global search does", () => {
  const patterns = fc.constantFrom("a+b", "(?<=a)b", "b(?!a)", "\\bab", "a*", "^a|😀$", "(a)\\1", "[^a]{70}");
  const run = fc
    .tuple(fc.constantFrom("a", "b", " ", "😀"), fc.constantFrom(1, 2, 63, 64, 65))
    .map(([unit, count]) => unit.repeat(count));
  return forAll([patterns, fc.array(run)], (pattern, runs) => {
    const text = runs.join("");
    const masked = new Masker([rule(pattern, "replace", "<$0$$>")]).mask(text, new Map(), () => undefined);
    expect(masked).toBe(text.replace(new RegExp(pattern, "gu"), (match) => match && `<${match}$>`));
  });
});

test.each([
  ["IDCARD", "11010119900307123X", "110101900307123"],
  ["EMAILADDRESS", "a.b+c@mail.example.org"],
  ["IP", "192.168.0.255", "::1", "fe80::1%eth0", "2001:db8::8:800:200c:417a", "::ffff:10.0.0.1", "1:2:3:4:5:6:7:8"],
  ["NUMBER", "-1.5", ".5"],
  ["BASE16FLOAT", "0x1f.8"],
  ["QS", '"a \\" b"', "'c'"],
  ["UUID", "123e4567-e89b-12d3-a456-426614174000"],
  ["URN", "urn:isbn:0451450523"],
  ["MAC", "00:1a:2b:3c:4d:5e", "00-1a-2b-3c-4d-5e", "001a.2b3c.4d5e"],
  ["HOSTPORT", "example.org:8080"],
  ["PATH", "/usr/local/a_b", "C:\\Users\\a"],
  ["URI", "https://ada:pw@example.org:8443/a/b?c=d&e"],
  ["DATESTAMP", "12/31/2025 23:59:60", "31.12.25-01:02:03.5"],
  ["TIMESTAMP_ISO8601", "2026-01-01T00:00:00.123+02:00"],
  ["HTTPDATE", "01/Jan/2026:00:00:00 +0000"],
  ["DAY", "Wed", "Saturday"],
  ["LOGLEVEL", "WARNING", "Error", "info"],
])("GROK's %s", (name, ...samples) => {
  for (const sample of samples) expect(compileGrok(`%{${name}}`).exec(`| ${sample}`)?.[0]).toBe(sample);
});

test("patterns may be written as for Rust", () => {
  expect(compileGrok('(?i)\\A(?P<n>\\p{Han}+)\\"[[:digit:]]\\-k\\z').exec('张三"1-K')?.groups.n).toBe("张三");
});

test("a flood of keys neither grows the counters nor gets a key past its limit", () =>
  forAll([fc.array(fc.tuple(fc.nat(30), fc.nat(700)), { maxLength: 200 })], (requests) => {
    const counters = new Counters(5000, true, 4);
    const admitted = new Map();
    let now = 0;
    for (const [key, pause] of requests) {
      now += pause;
      if ((counters.find(`${key}`, now)?.count ?? 0) >= 2) continue;
      counters.add(`${key}`, now, 1);
      const window = `${key}/${Math.floor(now / 5000)}`;
      expect(admitted.set(window, (admitted.get(window) ?? 0) + 1).get(window)).toBeLessThanOrEqual(2);
      expect(counters.own.size).toBeLessThanOrEqual(4);
    }
  }));

describe("3scale's operations", () => {
  const run = (written, stack, log) =>
    sequence(compileOperations(parse(`[${written}]`), new Problems(String)))(stack, log);

  test.each([
    ["base64_standard", "w6k/", "é?"],
    ["base64_standard", "/w==", null],
    ["base64_standard", "w6k_", null],
    ["base64_urlsafe", "w6k_", "é?"],
    ["strlen: {min: 1, max: 1}", "😀", "😀"],
    ["strlen: {max: 1, mode: bytes}", "é", null],
    ["strrev", "a😀b", "b😀a"],
    ["split", "x a:b:c", "x a b c"],
    ["split: {max: 2}", "a:b:c", "a b:c"],
    ["rsplit: {max: 2}", "a:b:c", "c a:b"],
    ["replace: {pattern: a, with: $&, max: 2}", "aaa", "$&$&a"],
    ["prefix: a, suffix: c, substr: b", "abc", "abc"],
    ["prefix: b", "abc", null],
    ["glob: [x, 'a?b+\\*']", "abc*", "abc*"],
    ["glob: ['a+']", "a", null],
    ["length: {min: 2, max: 2}, contains: a", "a b", "a b"],
    ["contains: a", "ab", null],
    ["reverse, join: '-'", "a b", "b-a"],
    ["take: {head: 1, tail: 1}", "a b c", "a c"],
    ["take: {head: 2, tail: 2}", "a b c", "a b c"],
    ["drop: {head: 1, tail: 1}", "a b c", "b"],
    ["take", "a", null],
    ["push: b, xchg: c, dup, dup: 0, pop: 0", "a", "a c c a"],
    ["pop", "a b", "a"],
    ["dup: 1", "a", null],
    ["swap: {from: 0, to: -1}", "a b c", "c b a"],
    ["indexes: [-1, 0, 0], indexes: []", "a b", "b a a"],
    ["flat_map: [split]", "a:b c", "a b c"],
    ["flat_map: [prefix: a]", "a b", null],
    ["select: [prefix: a, strrev]", "ab c", "ba"],
    ["any: [fail, strrev], one_of: [ok, fail], all: [ok, pop: 0], none: [fail]", "ab", "ab"],
    ["one_of: [ok, ok]", "a", null],
    ["assert: [strrev, prefix: b], refute: [ok, fail]", "ab", "ab"],
    ["and: [strrev, dup], or: [fail, push: x, push: y], xor: [fail, push: z]", "ab", "ba ba x z"],
    ["xor: [ok, ok]", "a", null],
    ["test: {if: strrev, then: [push: t]}, test: {if: fail, then: [fail]}", "ab", "ab t"],
    ["test: {if: {prefix: x}, then: [], else: [push: e]}", "a", "a e"],
    ["cloned: {ops: [strrev], result: prepend}", "ab", "ba ab"],
    ["partial: {ops: [join: '-'], max: 2, result: prepend}", "a b c", "b-c a"],
    ["top: [split, reverse]", "x a:b", "x b a"],
    ["json: {path: ['0', l, 1], keys: [no, k]}", '{"o":{"l":[0,{"k":["a","b"]}]}}', "a b"],
    ["json: [path: [l], keys: [b]]", '{"l":["a","b"]}', "b"],
    ["json: {keys: [k]}", '{"k":{"only":"a"}}', "a"],
    ["json: {keys: [k]}", '{"k":1}', null],
    ["json: {keys: [k]}", "{", null],
    ["protobuf: {keys: [k]}", "\x0a\x09\x0a\x01k\x12\x04\x1a\x02ab", "ab"],
    ["protobuf: {keys: [k]}", "\x0a\x09\x0a", null],
  ])("%s on %j", (written, stack, expected) => {
    expect(run(written, stack.split(" "))?.join(" ") ?? null).toBe(expected);
  });

  test("the stack is logged without its credentials", () => {
    const lines = [];
    run(
      "values: {id: here, level: critical}, log: {msg: hello}",
      ["a-long-credential"],
      new Logger(({ level, message }) => lines.push([level, message])),
    );
    expect(lines).toEqual([
      ["error", "[3scale-auth/stack] here: a-lo… (17)"],
      ["info", "[3scale-auth/config] hello"],
    ]);
  });
});

test.each([
  ["throws", () => JSON.parse("hush")],
  ["rejects", async () => JSON.parse("hush")],
])("a policy that %s refuses the request, and the filters before it see that", async (_, faulty) => {
  const seen = [];
  const before = async (request, next) => {
    const response = await next(request);
    seen.push(response.status);
    return response;
  };
  const { status, body } = await chain([before, faulty], async () => seen.push("origin"))({}, {});
  expect([status, Buffer.from(body).toString(), seen]).toEqual([500, "The server failed.\n", [500]]);
});
