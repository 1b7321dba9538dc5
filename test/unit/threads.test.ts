import { expect, test } from "bun:test";
import fc from "fast-check";
import { IdTable } from "../../src/base/id-table.ts";
import { cgroupQuota } from "../../src/base/platform/cores.ts";
import { countsByteLength, openCounts } from "../../src/base/threads/shared-count.ts";
import { Counters } from "../../src/gateway/policies/limits/counters.ts";
import { forAll } from "../support/property.ts";

test.each([
  ["0::/a/b\n", { "/a/b/cpu.max": "max 100000\n", "/a/cpu.max": "450000 100000\n" }, 4.5],
  ["0::/\n", { "/cpu.max": "50000 100000\n" }, 0.5],
  [
    "5:memory:/m\n4:cpu,cpuacct:/a\n",
    { "/cpu/a/cpu.cfs_quota_us": "200000\n", "/cpu/a/cpu.cfs_period_us": "100000\n" },
    2,
  ],
  [
    "4:cpu:/a\n",
    { "/cpu/a/cpu.cfs_quota_us": "-1\n", "/cpu/a/cpu.cfs_period_us": "100000\n" },
    Number.POSITIVE_INFINITY,
  ],
  ["", {}, Number.POSITIVE_INFINITY],
])("the control group %j with %j may use %d cores", (groups, files, cores) => {
  const read = (path) => (path === "/proc/self/cgroup" ? groups : (files[path.replace("/sys/fs/cgroup", "")] ?? ""));
  expect(cgroupQuota(read)).toBe(cores);
});

test("a thread that replaces a dead one gives back its part of a shared count", () => {
  const layout = { queue: 1 };
  const memory = new SharedArrayBuffer(countsByteLength(layout, 2));
  const [first, second] = [0, 1].map((thread) => openCounts(memory, layout, thread).queue);
  expect([first.tryAdd(3), second.tryAdd(3), second.tryAdd(3), first.tryAdd(3)]).toEqual([true, true, true, false]);
  expect(openCounts(memory, layout, 1).queue.total).toBe(1);
});

test("two threads' views of one rate limit count as one plain table would", () =>
  forAll(
    [fc.array(fc.tuple(fc.nat(1), fc.nat(6), fc.nat(400)), { maxLength: 300, size: "max" })],
    (requests) => {
      const memory = new SharedArrayBuffer(Counters.byteLength(7));
      const views = [0, 1].map(() => new Counters(1000, false, 7, memory));
      const model = new Map();
      let now = 0;
      for (const [view, key, pause] of requests) {
        now += pause;
        const open = model.get(key)?.endsAt > now ? model.get(key) : undefined;
        expect(views[view].find(`key ${key}`, now)).toEqual(open);
        model.set(key, { count: (open?.count ?? 0) + 1, endsAt: open?.endsAt ?? now + 1000 });
        expect(views[view].add(`key ${key}`, now, 1)).toEqual(model.get(key));
      }
    },
    100,
  ));

test("a table of IDs holds what a map would, in the same order", () =>
  forAll([fc.array(fc.option(fc.nat(12), { freq: 2 }), { maxLength: 60, size: "max" })], (steps) => {
    const [table, model] = [new IdTable(4), new Map()];
    let last = 0;
    for (const back of steps) {
      if (back === null) table.add(++last, model.set(last, `v${last}`).get(last));
      else if (back < last) for (const one of [table, model]) one.delete(last - back);
      expect([table.size, [...table.values()], table.get(1)]).toEqual([model.size, [...model.values()], model.get(1)]);
    }
  }));
