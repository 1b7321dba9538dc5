/** Runs the benchmarks that the command line names, or all of them, and prints a Markdown table for each. */

import { cpus } from "node:os";
import { join } from "node:path";
import { buildExamples } from "../examples.ts";
import { deploy } from "./deploy.ts";
import { fleet } from "./fleet.ts";
import { footprint } from "./footprint.ts";
import { ROOT, type Row } from "./harness.ts";
import { compute, hello, stores } from "./hello.ts";
import { limits } from "./limits.ts";
import { policies } from "./policies.ts";
import { proxy, threads, tls } from "./proxy.ts";
import { simulated } from "./simulated.ts";
import { sockets } from "./sockets.ts";
import { chart } from "./targets.ts";
import { upload } from "./upload.ts";

const BENCHMARKS: Record<string, () => Promise<Row[]>> = {
  hello,
  stores,
  sockets,
  proxy,
  tls,
  threads,
  upload,
  compute,
  footprint,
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
const svg = chart();
if (svg) {
  await Bun.write(join(ROOT, "dist/benchmarks.svg"), svg);
  console.log("\nThe chart is in dist/benchmarks.svg");
}
process.exit(0);
