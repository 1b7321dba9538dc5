import { expect, test } from "bun:test";
import fc from "fast-check";
import { HybridClock } from "../../src/stores/clock.ts";
import { openDatabase, readNumber } from "../../src/stores/database.ts";
import { recordKey, under, usageKey } from "../../src/stores/keys.ts";
import { TOMBSTONE_HORIZON_MS } from "../../src/stores/plasma-record.ts";
import { Snowflakes } from "../../src/stores/snowflake.ts";
import { EXPIRY_BATCH, StoreWriter } from "../../src/stores/writer.ts";
import { workbench } from "../support/node.ts";
import { forAll } from "../support/property.ts";

const bench = workbench();
const START = 1_800_000_000_000;

function store() {
  const time = { now: START };
  const database = openDatabase(bench.folder(), "write");
  const writer = new StoreWriter(database, new HybridClock(() => time.now));
  const commit = (writes) => writer.commit([{ site: "s", spark: [], plasma: [], idLease: 0, ...writes }]);
  const keys = (name) => [...database.getKeys(under(recordKey(name, "s", "")))].map((key) => key.slice(4));
  return { time, database, writer, commit, keys, usage: (name) => readNumber(database, usageKey(name, "s")) };
}

test("usage and expiry follow any sequence of spark writes", async () => {
  const { time, writer, commit, keys, usage, database } = store();
  const model = new Map();
  const write = fc.tuple(fc.constantFrom("a", "bb", "ccc"), fc.option(fc.tuple(fc.nat(3), fc.uint8Array())));
  await forAll(
    [fc.array(write)],
    (writes) => {
      const spark = writes.map(([key, set]) => [key, set && { expiresAt: set[0] && time.now + set[0], value: set[1] }]);
      commit({ spark });
      time.now++;
      writer.removeExpired();
      for (const [key, record] of spark) model.set(key, record);
      const live = [...model].filter(([, record]) => record && (record.expiresAt || Infinity) > time.now);
      expect(keys("spark")).toEqual(live.map(([key]) => key).sort());
      expect(usage("spark")).toBe(live.reduce((sum, [key, { value }]) => sum + 64 + key.length + value.length, 0));
      expect(database.getKeysCount(under("x/"))).toBe(live.filter(([, { expiresAt }]) => expiresAt).length);
    },
    150,
  );
});

test("expiry works in bounded batches", () => {
  const { time, writer, commit, keys } = store();
  const record = { expiresAt: START + 1, value: new Uint8Array(1) };
  commit({ spark: Array.from({ length: EXPIRY_BATCH + 1 }, (_, index) => [`k${index}`, record]) });
  expect(writer.removeExpired()).toBe(0);
  time.now++;
  expect([writer.removeExpired(), writer.removeExpired(), keys("spark")]).toEqual([EXPIRY_BATCH, 1, []]);
});

test("a plasma tombstone is collected at the horizon, unless the key has come back", () => {
  const { time, writer, commit, keys, usage } = store();
  commit({ plasma: ["back", "gone"].map((key) => [key, { assign: null }]) });
  commit({ plasma: [["back", { add: 1n }]] });
  time.now += TOMBSTONE_HORIZON_MS - 1;
  expect(writer.removeExpired()).toBe(0);
  time.now += 2;
  expect([writer.removeExpired(), keys("plasma"), usage("plasma")]).toEqual([1, ["back"], 64 + 4 + 8]);
});

test("snowflakes rise through a full millisecond, a clock set back and a restart", () => {
  const first = new Snowflakes();
  const twin = new Snowflakes(first.shared);
  const issued = Array.from({ length: 10_000 }, (_, index) => (index % 2 ? first : twin).next(START - index));
  const restarted = new Snowflakes();
  restarted.resumeAfter(issued.at(-1).timeMs);
  issued.push(restarted.next(START - 60_000));
  expect(issued.every(({ id }, index) => index === 0 || id > issued[index - 1].id)).toBe(true);
});
