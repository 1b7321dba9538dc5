import { expect, test } from "bun:test";
import fc from "fast-check";
import { workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { sayer } from "../support/wasm.ts";
import { keepDoing } from "./support.ts";

const bench = workbench();

test("no acknowledged write or deploy is lost in 100 rounds of kill -9", async () => {
  let node = await bench.serve({ probe: probe() });
  const [written, named] = [[], []];
  const counts = { sent: 0n, acknowledged: 0n };
  const versions = { sent: 0, acknowledged: 0 };
  let checked = 0;

  async function verify(keys) {
    for (let from = 0; from < keys.length; from += 200) {
      const some = keys.slice(from, from + 200);
      const values = await probeAt(node, "/probe").texts(
        some.flatMap((key) => [
          ["spark_get", key],
          ["plasma_get", key],
        ]),
      );
      expect(some.filter((key, index) => !values[2 * index]?.endsWith(key) || values[2 * index + 1] !== key)).toEqual(
        [],
      );
    }
  }

  for (const [round, delayMs] of fc
    .sample(fc.integer({ min: 20, max: 500 }), { seed: 1, numRuns: 100, unbiased: true })
    .entries()) {
    const write = async (key) => {
      counts.sent++;
      const steps = [
        ["spark_set", key, key, 0],
        ["plasma_set", key, key],
        ["plasma_increment", "n", 1],
      ];
      if ((await probeAt(node, "/probe").send(steps)).status !== 200) return;
      written.push(key);
      counts.acknowledged++;
    };
    const fill = async (key) => {
      if ((await node.api("kv?domain=*&store=s", { values: { [key]: key } }, { method: "PUT" })).status === 200)
        named.push(key);
    };
    const deploy = async () => {
      await node.deploy(sayer(`${++versions.sent}`), { domain: "deployed.test", name: "app" });
      versions.acknowledged = versions.sent;
    };
    const stops = [...Array(8).fill(write), fill, deploy].map((task, lane) =>
      keepDoing((turn) => task(`k${round}-${lane}-${turn}`).catch(() => Bun.sleep(1))),
    );
    await Bun.sleep(delayMs);
    await node.stop("SIGKILL");
    await Promise.all(stops.map((stop) => stop()));

    node = await bench.restart(node);
    await verify(written.slice(checked));
    checked = written.length;
    const [total] = await probeAt(node, "/probe").totals([["plasma_get", "n"]]);
    expect([(total ?? 0n) >= counts.acknowledged, (total ?? 0n) <= counts.sent]).toEqual([true, true]);
    if (versions.acknowledged === 0) continue;
    expect(Number((await node.request("/", { headers: { host: "deployed.test" } })).text)).toBeGreaterThanOrEqual(
      versions.acknowledged,
    );
  }
  await verify(written);
  const kept = new Set((await node.api("kv/keys?domain=*&store=s")).json());
  expect([named.filter((key) => !kept.has(key)), written.length > 1000, versions.acknowledged > 0]).toEqual([
    [],
    true,
    true,
  ]);
  console.log(`kept ${written.length} invocations' writes and ${named.length} writes to a named store`);
});
