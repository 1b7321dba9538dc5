import { expect, test } from "bun:test";
import { join } from "node:path";
import { tagger } from "../support/filters.ts";
import { nodeYaml, ROOT, siteOf, TARGET, workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { until } from "../support/wait.ts";

const bench = workbench();

// Nothing outside can end a Worker, so the node runs from its source under a wrapper that can.
const WRAPPER = `const started = [];
  globalThis.Worker = class extends Worker {
    constructor(url, options) { super(url, options); started.push([options.name, this]); }
  };
  process.on("SIGUSR2", () => { for (const [name, worker] of started) if (name === process.env.VICTIM) worker.terminate(); });
  await import(${JSON.stringify(join(ROOT, "src/main.ts"))});`;

test.if(TARGET === "bun").each(["flare", "filter", "store", "cluster", "gateway"])(
  "a %s Worker that dies is replaced",
  async (victim) => {
    const { files, site } = siteOf({ probe: probe() }, { filters: [{ module: "tag.wasm" }] });
    const config = nodeYaml({ listen: { threads: 2 }, cluster: { listen: "127.0.0.1:0" }, sites: [site] });
    const folder = bench.folder({ ...files, "tag.wasm": tagger("t"), "node.yaml": config, "wrapper.js": WRAPPER });
    const node = await bench
      .spawn(folder, ["run"], { command: [process.execPath, "wrapper.js"], env: { VICTIM: victim } })
      .ready();
    const count = () => probeAt(node, "/probe").totals([["plasma_increment", "n", 1]]);
    expect(await count()).toEqual([1n]);
    node.process.kill("SIGUSR2");
    await node.logged("replaced");
    expect(await until(() => count().catch(() => undefined))).toEqual([2n]);
    await until(async () => (await node.api("invitations", {})).status === 200);
    expect(await node.stop()).toBe(0);
  },
);
