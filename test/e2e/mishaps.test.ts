import { expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { cpSync, readdirSync, renameSync, rmSync, writeFileSync } from "node:fs";
import { Agent } from "node:http";
import { join } from "node:path";
import { fleetBench } from "../support/fleet.ts";
import { freePort, mirror, serveHttp } from "../support/http.ts";
import { nodeYaml, TARGET, workbench, writeFiles } from "../support/node.ts";
import { PROBE, probe, probeAt } from "../support/probe.ts";
import { until } from "../support/wait.ts";

const bench = workbench();
const fleet = fleetBench(bench);
const origin = await serveHttp(mirror);
const failure = (words) => ({ code: 1, stdout: "", stderr: expect.stringContaining(words) });
const inData = (node, name) => join(node.folder, "data", name);
const remove = (node, name) => rmSync(inData(node, name), { recursive: true });
const deployGuard = (node) => {
  const settings = { ...probe({ allowed_secrets: ["key"] }), module: undefined };
  return node.deploy(PROBE, { domain: "*", name: "guard", routes: ["/private/*"], settings });
};
const setSecret = (node) => node.api("secrets?domain=*&name=key", undefined, { method: "PUT", body: "value" });

async function guardedNode() {
  const node = await bench.start({
    cluster: { listen: "127.0.0.1:0" },
    sites: [{ domains: ["*"], origin: origin.url }],
  });
  await setSecret(node);
  await deployGuard(node);
  return node;
}

test.each([
  ["modules", "deploy it again", deployGuard],
  ["keyring.json", "set the secret again", setSecret],
])("without %s, a deployed flare's routes get 503 and not the origin", async (name, remedy, mend) => {
  const first = await guardedNode();
  await first.stop();
  remove(first, name);
  const node = await bench.restart(first);
  expect((await node.logged("its routes get 503")).cause).toContain(remedy);
  const refused = await node.request("/private/a");
  expect([refused.status, refused.error]).toEqual([503, "guest-unavailable"]);
  expect((await node.request("/public")).status).toBe(200);
  await mend(node);
  expect(await probeAt(node, "/private/a").one("secret_get", "key")).toBe("value");
});

test("a secret in node.yaml stands in for a deployed one whose key is lost", async () => {
  const first = await guardedNode();
  await first.stop();
  remove(first, "keyring.json");
  writeFiles(first.folder, {
    "node.yaml": nodeYaml({ sites: [{ domains: ["*"], secrets: { key: { value: "file" } } }] }),
  });
  expect(await probeAt(await bench.restart(first), "/private/a").one("secret_get", "key")).toBe("file");
});

test("commands on a copy of a data directory do not reach the original's node", async () => {
  const node = await bench.start({});
  const copy = bench.folder({ "node.yaml": nodeYaml({ admin: { listen: `127.0.0.1:${await freePort()}` } }) });
  cpSync(inData(node, ""), join(copy, "data"), { recursive: true });
  expect(await bench.command(copy, ["status"])).toEqual(failure("is the node running?"));
});

test("a member without its cluster section says that it is one", async () => {
  const [a] = await fleet.form("a", "b");
  await a.daemon.stop();
  delete a.config.cluster;
  expect((await (await a.start()).daemon.logged("has no cluster section")).level).toBe("warn");
});

test.each([
  ["modules", "the module of guard on * is missing"],
  ["secret.key", "do not open the secret key of *"],
  ["fleet.json", "fleet.json is gone or damaged"],
])("a backup without %s is kept, and fails", async (name, gap) => {
  const node = await guardedNode();
  remove(node, name);
  expect(await bench.command(node.folder, ["backup", "saved"])).toEqual(failure(gap));
  expect(readdirSync(join(node.folder, "saved"))).toContain("data.mdb");
});

test("a database that is deleted under a node is missed, and a backup saves it", async () => {
  const node = await bench.serve({ probe: probe() });
  await probeAt(node, "/probe").texts([["plasma_set", "k", "kept"]]);
  remove(node, "data.mdb");
  await node.logged("data.mdb has been deleted");
  expect((await bench.command(node.folder, ["backup", "saved"])).code).toBe(0);
  await node.stop();

  const empty = await bench.restart(node);
  await empty.logged("data.mdb is gone, so the stores start empty");
  await empty.stop();
  remove(node, "");
  renameSync(join(node.folder, "saved"), inData(node, ""));
  expect(await probeAt(await bench.restart(node), "/probe").one("plasma_get", "k")).toBe("kept");
});

test("a node says so when its last run was cut off, and only then", async () => {
  const warnings = (node) => node.logs.filter(({ level }) => level === "warn").map(({ msg }) => msg);
  const first = await bench.start({});
  await first.stop("SIGKILL");
  const second = await bench.restart(first);
  await second.stop();
  expect([first, second, await bench.restart(first)].map(warnings)).toEqual([
    [],
    [expect.stringContaining("the last run was cut off")],
    [],
  ]);
});

test("a lost admin token and an unfinished backup are called what they are", async () => {
  const node = await bench.start({});
  remove(node, "admin.token");
  expect(await bench.command(node.folder, ["status"])).toEqual(failure("admin.token is gone; restart the node"));
  await node.stop();
  writeFileSync(inData(node, "format"), "an unfinished backup\n");
  expect(await bench.command(node.folder, ["run"])).toEqual(failure("is a backup that was cut short"));
});

// Deno panics when it cannot start a Worker.
test.if(TARGET !== "deno")("a flare that could not load for want of descriptors recovers by itself", async () => {
  const node = await bench.serve({ probe: probe() });
  const agent = new Agent({ keepAlive: true });
  await node.request("/", { agent });
  const limit = (count) => execFileSync("prlimit", [`--pid=${node.process.pid}`, `--nofile=${count}:`]);
  limit(3);
  await node.logged("out of file descriptors");
  expect((await node.request("/probe", { agent })).status).toBe(503);
  limit(1024);
  const count = () => probeAt(node, "/probe").totals([["plasma_increment", "n", 1]]);
  expect(await until(() => count().catch(() => undefined))).toEqual([1n]);
  agent.destroy();
});
