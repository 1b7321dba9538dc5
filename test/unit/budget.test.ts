import { afterAll, expect, spyOn, test } from "bun:test";
import process from "node:process";
import { CpuBudget } from "../../src/guests/sandbox/budget.ts";

const clock = { wall: 1e9, cpu: 0 };
const spies = [
  spyOn(performance, "now").mockImplementation(() => clock.wall),
  spyOn(process, "threadCpuUsage").mockImplementation(() => ({ user: 1000 * clock.cpu, system: 0 })),
];
afterAll(() => {
  for (const spy of spies) spy.mockRestore();
});

/** The number of the step after which a budget of 100 ms is spent, or 0. A step is its CPU time and its wall time. */
function stoppedAfter(steps) {
  const budget = new CpuBudget(100);
  clock.wall += 1000;
  budget.resume();
  const isLast = ([cpu, wall = cpu]) => {
    Object.assign(clock, { cpu: clock.cpu + cpu, wall: clock.wall + wall });
    return budget.isExhausted();
  };
  return steps.findIndex(isLast) + 1;
}

const times = (count, step) => Array(count).fill(step);

test.each([
  ["a loop is stopped one step late", times(50, [10]), 12],
  ["time in which the thread did not run is not counted", times(50, [10, 500]), 12],
  ["one stall is excused", [[10], [5000], ...times(9, [10])], 0],
  ["it adds nothing to the budget", [[10], [5000], ...times(50, [10])], 12],
  ["a second is not", [[5000], [5000]], 2],
])("%s", (_, steps, expected) => expect(stoppedAfter(steps)).toBe(expected));
