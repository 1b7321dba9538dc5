import { afterEach, describe, expect, test } from "bun:test";
import { spawn } from "node:child_process";
import { once } from "node:events";
import { existsSync, globSync, readdirSync, readFileSync, rmSync, statSync, utimesSync } from "node:fs";
import { join } from "node:path";
import { fleetBench } from "../support/fleet.ts";
import { openSocket } from "../support/http.ts";
import { nodeYaml, workbench, writeFiles } from "../support/node.ts";
import { PROBE, probeAt } from "../support/probe.ts";
import { testWith } from "../support/tools.ts";
import { until } from "../support/wait.ts";
import { flare, sayer } from "../support/wasm.ts";

const bench = workbench();
const fleet = fleetBench(bench);
afterEach(fleet.stopAll);

const SHOP = ["--domain", "shop.test"];
const get = (daemon, path = "/", host = "shop.test") => daemon.request(path, { headers: { host } });
const serves = ({ daemon }, text) => until(async () => (await get(daemon)).text === text);
const failure = (code, words) => ({ code, stdout: "", stderr: expect.stringContaining(words) });

function edgedOn({ folder }) {
  const edged = (...args) => bench.command(folder, args);
  edged.deploy = (module, ...flags) => {
    writeFiles(folder, { "app.wasm": module });
    return edged("deploy", "app.wasm", ...flags);
  };
  edged.feed = (input, ...args) => bench.command(folder, args, { input });
  return edged;
}

describe("on one node", () => {
  test("versions are deployed, rolled back and undeployed, and survive a restart", async () => {
    const node = await bench.start({});
    const edged = edgedOn(node);
    for (const text of ["one", "two", "three"])
      expect((await edged.deploy(sayer(text), "--domain", "Shop.Test", "--route", "/*")).code).toBe(0);
    expect((await get(node)).text).toBe("three");
    for (const text of ["two", "one"])
      expect([(await edged("rollback", "app")).code, (await get(node)).text]).toEqual([0, text]);
    expect(await edged("rollback", "app")).toEqual(failure(1, "no earlier version"));
    await edged("rollback", "app", "--to", "2");
    await edged.deploy(sayer("four"), ...SHOP);
    const [listed] = JSON.parse((await edged("flares", "--json")).stdout);
    expect([listed.version, listed.versions.map(({ number }) => number)]).toEqual([4, [1, 2, 4]]);
    expect((await edged("flares")).stdout).toMatch(/^app +shop.test +\/\* +4 +1 2 4 /m);

    await node.stop("SIGKILL");
    const again = await bench.restart(node);
    expect((await get(again)).text).toBe("four");
    await edged.deploy(sayer("other"), "--domain", "other.test");
    expect(await edged("undeploy", "app")).toEqual(failure(1, "add --domain"));
    expect((await edged("undeploy", "app", ...SHOP)).code).toBe(0);
    expect([(await get(again)).error, (await get(again, "/", "other.test")).text]).toEqual(["no-site", "other"]);
    expect(await edged("rollback", "nothing")).toEqual(failure(1, "no flare named nothing"));
  });

  test("every flare key is a flag", async () => {
    const node = await bench.start({});
    const flags = [
      "--requires-body",
      "--writes-spark-kv",
      "--allowed-secrets",
      "a,b",
      "--env",
      "A=b=c",
      "--max-fetch-requests",
      "3",
    ];
    await edgedOn(node).deploy(PROBE, ...SHOP, "--name", "p", ...flags, "--limits", "store_writes=1", "--cpu-ms", "50");
    expect((await node.api("flares")).json()[0].versions[0].settings).toEqual({
      ...{ requires_body: true, writes_spark_kv: true, allowed_secrets: ["a", "b"], env: { A: "b=c" } },
      ...{ max_fetch_requests: 3, limits: { store_writes: 1, cpu_ms: 50 } },
    });
    const steps = [
      ["spark_set", "k", "v", 0],
      ["spark_set", "k", "v", 0],
      ["plasma_set", "k", "v"],
    ];
    expect(await probeAt(node, "/", { headers: { host: "shop.test" } }).texts(steps)).toEqual([0, 3, 5]);
  });

  test("what cannot be served is refused with the reason, and the old version goes on", async () => {
    const node = await bench.start({});
    const edged = edgedOn(node);
    await edged.deploy(sayer("good"), ...SHOP);
    for (const [module, flags, words] of [
      ["not wasm", [], "not a WebAssembly module"],
      [flare("", { imports: '(import "env" "nope" (func))' }), [], "env.nope"],
      [flare("", { definitions: '(func (export "_initialize") unreachable)' }), [], "the module does not start"],
      [flare("", { pages: 100 }), ["--memory-mb", "1"], "limits.memory_mb is 1"],
      [sayer("x"), ["--route", "no-slash"], "the route: must start with /"],
      [sayer("x"), ["--cpu-ms", "lots"], "limits.cpu_ms: must be a number"],
      [sayer("x"), ["--domain", "shop.test:8080"], "the domain: must be"],
      [sayer("x"), ["--name", "a/b"], "the name: must be"],
      [sayer("x"), ["--sha256", "00"], "not the one in --sha256"],
    ]) {
      expect(await edged.deploy(module, ...SHOP, ...flags)).toEqual(failure(2, words));
    }
    const oversized = await node.api("modules", undefined, { body: Buffer.alloc(64 * 1024 * 1024 + 1) });
    expect([oversized.status, oversized.json().error]).toEqual([413, expect.stringContaining("larger than the limit")]);
    expect([(await get(node)).text, (await node.api("flares")).json()[0].version]).toEqual(["good", 1]);
  });

  test("node.yaml wins a name or a route, the later deployment wins a route, and both are said", async () => {
    const node = await bench.serve(
      { app: { module: sayer("file") } },
      { name: "main", domains: ["shop.test", "alias.test"] },
    );
    const edged = edgedOn(node);
    expect((await edged.deploy(sayer("x"), ...SHOP)).stderr).toContain("node.yaml has a flare named app");
    const routes = ["--route", "/app/*", "--route", "/free"];
    expect((await edged.deploy(sayer("first"), "--domain", "alias.test", "--name", "b", ...routes)).stderr).toContain(
      "node.yaml has the route /app/*",
    );
    expect([(await get(node, "/app")).text, (await get(node, "/free")).text, (await get(node)).status]).toEqual([
      "file",
      "first",
      404,
    ]);
    expect((await edged.deploy(sayer("second"), ...SHOP, "--name", "c", "--route", "/free")).stderr).toContain(
      "takes a route from b",
    );
    expect((await get(node, "/free")).text).toBe("second");
    expect((await edged("status")).stdout).toMatch(
      /node.yaml has a flare named app.*the later deployment c has the route/s,
    );
    await edged("undeploy", "c");
    expect((await get(node, "/free")).text).toBe("first");
  });

  test("old versions are pruned, and their modules with them", async () => {
    const node = await bench.start({});
    const folder = join(node.folder, "data/modules");
    for (let version = 1; version <= 12; version++) {
      await node.deploy(sayer(`v${version}`), { domain: "shop.test", name: "app" });
      for (const name of readdirSync(folder)) utimesSync(join(folder, name), 0, 0);
    }
    const { versions } = (await node.api("flares")).json()[0];
    expect(versions.map(({ number }) => number)).toEqual([3, 4, 5, 6, 7, 8, 9, 10, 11, 12]);
    expect(readdirSync(folder).sort()).toEqual(versions.map(({ sha256 }) => `${sha256}.wasm`).sort());
  });

  test("secrets are sealed under a key that can be kept elsewhere", async () => {
    const config = (value) => nodeYaml({ node: { secret_key: { value } }, sites: [{ domains: ["shop.test"] }] });
    const node = await bench
      .spawn(bench.folder({ "node.yaml": config("the first of two long keys") }), ["run"])
      .ready();
    const edged = edgedOn(node);
    expect(await edged.feed("x", "secret", "set", "key", "--domain", "typo.test")).toEqual(
      failure(1, "no site lists the domain typo.test"),
    );
    expect((await edged.feed("stray \n", "secret", "set", "key", ...SHOP)).stderr).toContain("counts as part of it");
    await edged.feed("s3cret-value\n", "secret", "set", "key", ...SHOP);
    await edged.deploy(PROBE, ...SHOP, "--requires-body", "--allowed-secrets", "key");
    expect(existsSync(join(node.folder, "data/secret.key"))).toBe(false);
    await node.stop();

    writeFiles(node.folder, { "node.yaml": config("the second of two long keys") });
    const wrong = await bench.restart(node);
    await wrong.logged("node.secret_key does not open");
    expect((await edged("flares")).stdout).toContain("waiting for the key to the secret key");
    await wrong.stop();
    writeFiles(node.folder, { "node.yaml": config("the first of two long keys") });
    const guest = probeAt(await bench.restart(node), "/", { headers: { host: "shop.test" } });
    expect(await guest.one("secret_get", "key")).toBe("s3cret-value");
    await edged("secret", "delete", "key", ...SHOP);
    expect([await guest.one("secret_get", "key"), (await edged("secret", "list", "--json", ...SHOP)).stdout]).toEqual([
      null,
      "[]\n",
    ]);
  });
});

describe("in a fleet", () => {
  test("a deploy reaches every member: one far away, one that was down, and one that joins later", async () => {
    const [a, b, c, down] = await fleet.form("a", "b", "c", "down");
    fleet.cut(a, c);
    await down.daemon.stop();
    await a.sees({ c: "alive", down: "dead" });
    const large = flare("(call $resp_body_set (i32.const 0) (i32.const 3))", {
      pages: 20,
      definitions: `(data (i32.const 0) "big${"x".repeat(700_000)}")`,
    });
    const { code, stderr } = await edgedOn(a).deploy(large, ...SHOP);
    expect(stderr).toMatch(/In effect on 3 of 3 live members\n {2}down: is dead, and will catch up/);
    expect([code, ...(await Promise.all([a, b, c].map(async ({ daemon }) => (await get(daemon)).text)))]).toEqual([
      0,
      "big",
      "big",
      "big",
    ]);

    await edgedOn(a).deploy(sayer("small"), ...SHOP);
    await until(() => readdirSync(join(b.folder, "data/modules")).length === 2);
    await a.daemon.stop();
    const late = await (await fleet.started("late")).join(c);
    await Promise.all([serves(await down.start(), "small"), serves(late, "small")]);
    await fleet.whole([b, c, down, late]);
    expect((await late.edged("rollback", "app")).code).toBe(0);
    for (const { daemon } of [b, c, down, late]) expect((await get(daemon)).text).toBe("big");
  });

  test("what a node did before it joined adds to the fleet's flares and secrets, and undoes none", async () => {
    const a = await fleet.started("a");
    const [early, late] = await Promise.all([fleet.started("early"), fleet.started("late")]);
    const deploy = (node, name) =>
      node.daemon.deploy(sayer(node.name), { domain: "shop.test", name, routes: [`/${name}`] });
    for (const name of ["app", "app", "gone"]) await deploy(a, name);
    await edgedOn(a).feed("x", "secret", "set", "key", ...SHOP);
    for (const node of [early, late]) for (const name of ["app", "gone", "own"]) await deploy(node, name);
    await early.edged("undeploy", "gone");
    await edgedOn(early).feed("y", "secret", "set", "key", ...SHOP);
    await early.edged("secret", "delete", "key", ...SHOP);

    const texts = (node) =>
      Promise.all(["/app", "/gone", "/own"].map(async (path) => (await get(node.daemon, path)).text));
    for (const node of [early, late]) {
      await node.join(a);
      await until(async () => `${await texts(node)};${await texts(a)}` === "a,a,early;a,a,early");
    }
    expect((await late.edged("secret", "list", ...SHOP)).stdout).toMatch(/^key /m);
    expect((await late.edged("rollback", "app")).code).toBe(0);
  });

  test("a deploy that a later one replaces says so at once", async () => {
    const [a, b] = await fleet.form("a", "b");
    writeFiles(b.folder, { "data/modules": "a file, so that no module can be stored" });
    const first = edgedOn(a).deploy(sayer("first"), ...SHOP);
    await serves(a, "first");
    await a.daemon.deploy(sayer("second"), { domain: "shop.test", name: "app" });
    expect(await first).toEqual(failure(1, "a later change to the flare has replaced this one"));
  });

  test("a name that two members deployed apart, through two domains of a site, is undeployed whole", async () => {
    const sites = [{ domains: ["shop.test", "www.shop.test"] }];
    const [a, b] = await Promise.all([fleet.started("a", { sites }), fleet.started("b", { sites })]);
    await a.daemon.deploy(sayer("a"), { domain: "shop.test", name: "app" });
    await b.daemon.deploy(sayer("b"), { domain: "www.shop.test", name: "app" });
    await b.join(a);
    await serves(a, "b");
    await a.edged("undeploy", "app", "--domain", "www.shop.test");
    expect((await get(a.daemon)).error).toBe("no-route");
  });

  test("a member that cannot load a version keeps the old one, and is named", async () => {
    const [a, b] = await fleet.form("a", "b");
    await edgedOn(a).deploy(sayer("old"), ...SHOP);
    rmSync(join(b.folder, "data/modules"), { recursive: true });
    writeFiles(b.folder, { "data/modules": "a file where the folder belongs" });
    expect(await edgedOn(a).deploy(sayer("new"), ...SHOP, "--wait", "1s")).toEqual(failure(1, "has not reached b"));
    expect([(await get(a.daemon)).text, (await get(b.daemon)).text]).toEqual(["new", "old"]);
    rmSync(join(b.folder, "data/modules"));
    await serves(b, "new");
  });

  test("a secret reaches every member, and its value is in no file, log line or answer", async () => {
    const VALUE = "an-unmistakable-secret-value";
    const [a, b] = await fleet.form("a", "b");
    await edgedOn(a).deploy(PROBE, ...SHOP, "--requires-body", "--allowed-secrets", "key");
    const set = await edgedOn(b).feed(VALUE, "secret", "set", "key", ...SHOP);
    const late = await (await fleet.started("late")).join(a);
    const visible = [
      set.stdout,
      set.stderr,
      (await b.edged("backup", "data-copy")).stderr,
      (await a.edged("secret", "list", ...SHOP)).stdout,
    ];
    expect(visible.at(-1)).toMatch(/^key +\d{4}-/m);
    for (const { daemon, folder } of [a, b, late]) {
      const guest = probeAt(daemon, "/", { headers: { host: "shop.test" } });
      await until(async () => (await guest.one("secret_get", "key").catch(() => null)) === VALUE);
      expect(await guest.one("plasma_list")).toBe("[]");
      expect((await daemon.api("keys?store=plasma&domain=~catalog")).status).toBe(404);
      for (const path of ["status", "logs", "secrets?domain=shop.test"]) visible.push((await daemon.api(path)).text);
      const files = globSync("data*/**", { cwd: folder })
        .filter((name) => !name.endsWith(".new"))
        .map((name) => join(folder, name))
        .filter((path) => statSync(path).isFile());
      visible.push(daemon.stdout, ...files.map((path) => readFileSync(path, "latin1")));
    }
    for (const form of [VALUE, btoa(VALUE).slice(0, 30), Buffer.from(VALUE).toString("hex")]) {
      expect(visible.some((text) => text.includes(form))).toBe(false);
    }
  });

  testWith("wrk")(
    "under load, 20 deploys, a rollback and 20 reloads fail no request, and a WebSocket survives",
    async () => {
      const nodes = await fleet.form("a", "b", "c");
      const both = (text) =>
        flare(`(call $resp_body_set (i32.const 0) (i32.const ${text.length}))`, {
          definitions: `(data (i32.const 0) "${text}") (func (export "ws_message") (drop (call $ws_send (i32.const 0) (i32.const ${text.length}))))`,
        });
      const target = { domain: "shop.test", name: "app" };
      await nodes[0].daemon.deploy(both("v0"), target);
      await Promise.all(nodes.map((node) => serves(node, "v0")));
      const client = await openSocket(nodes[1].daemon.url, "/", { headers: { host: "shop.test" } });
      const loads = nodes.map(({ daemon }) =>
        spawn("wrk", ["-t1", "-c4", "-d100s", "--timeout", "30s", "-H", "Host: shop.test", daemon.url]),
      );
      const reports = loads.map((load) => load.stdout.toArray().then(String));

      try {
        for (let round = 1; round <= 20; round++) {
          await nodes[round % 3].daemon.deploy(both(`v${round}`), target);
          await Promise.all(nodes.map((node) => serves(node, `v${round}`)));
          for (const node of nodes) expect((await node.api("reload", {})).status).toBe(200);
        }
        expect((await nodes[2].edged("rollback", "app")).code).toBe(0);
      } finally {
        await Promise.all(loads.map((load) => load.kill("SIGINT") && once(load, "exit")));
      }
      for (const report of await Promise.all(reports)) {
        expect(report).toMatch(/\d{3} requests in/);
        expect(report).not.toMatch(/Non-2xx|Socket errors/);
      }
      client.socket.send("which?");
      expect(await client.next()).toBe("v19");
    },
  );
});

test("a site's name is no domain, and a member that names the site otherwise is reported", async () => {
  const node = await bench.start({ sites: [{ name: "shop", domains: ["shop.test"] }] });
  expect(await edgedOn(node).deploy(sayer("a"), "--domain", "shop")).toMatchObject(failure(2, 'such as "shop.test"'));
  const a = await fleet.started("a", { sites: [{ name: "shop", domains: ["shop.test"] }] });
  const b = await (await fleet.started("b")).join(a);
  await fleet.whole([a, b]);
  expect((await edgedOn(a).deploy(sayer("a"), ...SHOP)).stderr).toContain(
    "b: its site is named shop.test and not shop",
  );
});
