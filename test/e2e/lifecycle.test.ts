import { describe, expect, test } from "bun:test";
import { chmodSync, existsSync, readdirSync, readFileSync, statSync, truncateSync } from "node:fs";
import { join } from "node:path";
import { examplePath } from "../../scripts/examples.ts";
import { openSocket, request, serveHttp } from "../support/http.ts";
import { launcher, nodeYaml, siteOf, workbench, writeFiles } from "../support/node.ts";
import { PROBE, probe, probeAt } from "../support/probe.ts";
import { repeat, until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();
const held = [];
const origin = await serveHttp((_, outgoing) => held.push(outgoing));
const example = (name) => ({ module: readFileSync(examplePath(name)) });

describe("a node that cannot start", () => {
  async function expectFailure(folder, message, options) {
    const { code, stderr } = await bench.command(folder, ["run"], options);
    expect(stderr).toMatch(message);
    expect([code, stderr.trim().split("\n").length]).toEqual([1, 1]);
  }
  const folderWith = (config, files) => bench.folder({ "node.yaml": nodeYaml(config), ...files });

  test("names a busy port and its setting", async () => {
    const busy = `127.0.0.1:${origin.port}`;
    await expectFailure(folderWith({ listen: { http: busy } }), `${busy} (listen.http): the port is in use`);
    await expectFailure(folderWith({ admin: { listen: busy } }), `${busy} (admin.listen): the port is in use`);
  });

  test("names a locked data directory, and leaves its owner alone", async () => {
    const owner = await bench.serve({ probe: probe() });
    await expectFailure(owner.folder, `${join(owner.folder, "data")} is locked by another edged`);
    expect(await probeAt(owner, "/probe").one("spark_set", "k", "v", 0)).toBe(0);
  });

  test("names a data directory that it cannot write", async () => {
    await expectFailure(folderWith({}, { data: "a file" }), /cannot write to the data directory .*data: a file/);
    const folder = folderWith({}, { "data/format": "1" });
    chmodSync(join(folder, "data"), 0o500);
    const withoutPrivilege = process.getuid() === 0 ? ["setpriv", "--bounding-set=-dac_override"] : [];
    await expectFailure(folder, /data: permission denied/, { command: [...withoutPrivilege, ...launcher()] });
  });

  test("refuses data of a newer format, and changes none of it", async () => {
    const folder = folderWith({}, { "data/format": "99\n" });
    await expectFailure(folder, /has format 99, and this edged reads up to \d+; run a newer edged/);
    expect(existsSync(join(folder, "data/data.mdb"))).toBe(false);
  });

  test("names a database that is damaged", async () => {
    await expectFailure(folderWith({}, { "data/data.mdb": "not a database".repeat(1000) }), /is not an LMDB file/);
  });

  test.each([100, 4096, 8192])("names a database that was cut to %d bytes, and leaves it as it is", async (bytes) => {
    const node = await bench.serve({ count: { ...example("spark-counter"), writes_spark_kv: true } });
    await node.request("/count");
    await node.stop();
    const path = join(node.folder, "data/data.mdb");
    truncateSync(path, bytes);
    await expectFailure(node.folder, /data\.mdb has been cut short.*restore/);
    expect(statSync(path).size).toBe(bytes);
  });
});

describe("stopping", () => {
  test.each(["SIGTERM", "SIGINT"])(
    "%s lets requests finish, closes WebSockets with 1001 and exits 0",
    async (signal) => {
      const node = await bench.serve({ echo: example("websocket-echo") }, { origin: origin.url });
      const client = await openSocket(node.url, "/echo");
      const response = node.request("/slow");
      await until(() => held.length === 1);
      const exited = node.stop(signal);
      expect((await client.closed).code).toBe(1001);
      expect((await request(node.admin, "/healthz")).status).toBe(503);
      held.pop().end("finished");
      expect([(await response).text, await exited]).toEqual(["finished", 0]);
      await node.logged("closed with 1001");
      expect(node.stdout).not.toContain("cut off");
    },
  );

  test("a request that outlasts node.drain_ms is cut off", async () => {
    const node = await bench.serve({}, { origin: origin.url }, { node: { drain_ms: 100 } });
    const status = node.request("/").then(
      ({ status }) => status,
      () => 502,
    );
    await until(() => held.pop());
    expect(await node.stop()).toBe(0);
    expect(await status).toBe(502);
    await node.logged("node.drain_ms");
  });
});

describe("SIGHUP", () => {
  test("swaps modules and routes, and a bad file leaves the old ones serving", async () => {
    const node = await bench.serve({ a: { module: sayer("one") }, echo: example("websocket-echo") });
    const client = await openSocket(node.url, "/echo");
    expect((await node.request("/a")).text).toBe("one");

    expect((await node.reload({ "a.wasm": "broken" })).cause).toContain("not a WebAssembly module");
    expect((await node.request("/a")).text).toBe("one");

    await node.reload({ "a.wasm": sayer("two") });
    client.socket.send("still here");
    expect([(await node.request("/a")).text, await client.next()]).toEqual(["two", "still here"]);

    const { files, site } = siteOf({ b: { module: sayer("three") } });
    await node.reload({ ...files, "node.yaml": nodeYaml({ node: { name: "renamed" }, sites: [site] }) });
    expect([(await node.request("/a")).status, (await node.request("/b")).text]).toEqual([404, "three"]);
    expect((await client.closed).code).toBe(1001);
    await node.logged("node.name has changed, which takes a restart");
  });

  test("applies a shorter timeout_ms at once", async () => {
    const version = (timeout_ms) =>
      siteOf({ probe: probe({ allowed_fetch_urls: [origin.url], limits: { timeout_ms, fetch_timeout_ms: 600_000 } }) });
    const node = await bench.start({ sites: [version(600_000).site] }, version(1).files);
    const wait = () => probeAt(node, "/probe").send(Array(9).fill(["beam_fetch", origin.url, ""]));
    const before = wait();
    await until(() => held.length === 1);
    await node.reload({ "node.yaml": nodeYaml({ sites: [version(200).site] }) });
    expect([(await wait()).status, (await before).status]).toEqual([504, 504]);
    await node.stop("SIGKILL");
    held.length = 0;
  });

  test("loses no request and no count", async () => {
    const version = (cpu_ms) =>
      siteOf({ count: { ...example("spark-counter"), writes_spark_kv: true, limits: { cpu_ms } } });
    const node = await bench.start({ sites: [version(100).site] }, version(100).files);
    const counts = await repeat(3000, 32, async (index) => {
      if (index % 300 === 0) await node.reload({ "node.yaml": nodeYaml({ sites: [version(101 + index).site] }) });
      return (await node.request("/count")).json().visits;
    });
    expect([new Set(counts).size, Math.max(...counts)]).toEqual([3000, 3000]);
  });
});

test("a Worker starts on first use, is retired when idle, and comes back", async () => {
  const node = await bench.serve({ probe: probe() }, {}, { node: { worker_idle_ms: 50 }, log: { level: "debug" } });
  expect(node.stdout).not.toContain("Worker");
  for (let round = 1n; round <= 3n; round++) {
    const from = node.logs.length;
    expect(await probeAt(node, "/probe").totals([["plasma_increment", "n", 1]])).toEqual([round]);
    await node.logged("retired the flare's Worker", from);
  }
});

describe("edged run app.wasm", () => {
  const start = (folder, ...flags) =>
    bench.spawn(folder, ["run", "app.wasm", "--listen", "127.0.0.1:0", ...flags], { env: { TMPDIR: folder } }).ready();

  test("serves every path with the stores writable, reloads on change, and leaves nothing behind", async () => {
    const node = await start(bench.folder({ "app.wasm": PROBE }));
    const writes = [
      ["spark_set", "k", "v", 0],
      ["plasma_set", "k", "v"],
    ];
    expect(await probeAt(node, "/any/path", { headers: { host: "any.host" } }).texts(writes)).toEqual([0, 0]);
    writeFiles(node.folder, { "app.wasm": "half written" });
    await node.logged("the reload failed");
    writeFiles(node.folder, { "app.wasm": sayer("new") });
    await until(async () => (await node.request("/")).text === "new");
    expect([await node.stop(), readdirSync(node.folder).filter((name) => name.startsWith("edged"))]).toEqual([0, []]);
  });

  test("keeps its stores in --data-dir", async () => {
    const folder = bench.folder({ "app.wasm": example("spark-counter").module });
    for (const visits of [1, 2]) {
      const node = await start(folder, "--data-dir", "kept");
      expect((await node.request("/")).json()).toEqual({ visits });
      await node.stop();
    }
  });
});
