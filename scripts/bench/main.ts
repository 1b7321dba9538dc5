/** Runs the benchmarks that the command line names, or all of them, and prints a Markdown table for each. */
import { cpus } from "node:os";
import { buildExamples } from "../examples.ts";
import { deploy } from "./deploy.ts";
import { fleet } from "./fleet.ts";
import type { Row } from "./harness.ts";
import { hello } from "./hello.ts";
import { limits } from "./limits.ts";
import { policies } from "./policies.ts";
import { simulated } from "./simulated.ts";

const BENCHMARKS: Record<string, () => Promise<Row[]>> = {
  hello,
  limits,
  policies,
  fleet5: () => fleet(5),
  fleet20: () => fleet(20),
  simulated,
  deploy,
};

const names = process.argv.length > 2 ? process.argv.slice(2) : Object.keys(BENCHMARKS);
await buildExamples();
console.log(`${cpus().length} cores of ${cpus()[0]?.model}, Bun ${Bun.version}`);
for (const name of names) {
  const benchmark = BENCHMARKS[name];
  if (!benchmark) throw new Error(`there is no benchmark "${name}"; choose from ${Object.keys(BENCHMARKS).join(", ")}`);
  console.log(`\n| ${name} | |\n|---|---|`);
  for (const [what, figure] of await benchmark()) console.log(`| ${what} | ${figure} |`);
}
process.exit(0);
