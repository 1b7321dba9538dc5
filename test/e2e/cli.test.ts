import { describe, expect, test } from "bun:test";
import { createHash } from "node:crypto";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { parse } from "yaml";
import manifest from "../../package.json";
import { nodeYaml, workbench, writeFiles } from "../support/node.ts";
import { PROBE, probeAt } from "../support/probe.ts";
import { flare, sayer, wat } from "../support/wasm.ts";

const bench = workbench();
const edged = (args, files, options) => bench.command(bench.folder(files), args, options);

function expectRefusal({ code, stdout, stderr }, message) {
  expect(stderr).toMatch(message);
  expect(stderr).not.toMatch(/^\s+at /m);
  expect([code, stdout]).toEqual([2, ""]);
}

test("--version and --help go to standard output", async () => {
  expect(await edged(["--version"])).toEqual({ code: 0, stdout: `edged ${manifest.version}\n`, stderr: "" });
  const { code, stdout } = await edged(["--help"]);
  expect(code).toBe(0);
  for (const command of [
    "run",
    "check",
    "init",
    "inspect",
    "status",
    "token",
    "join",
    "leave",
    "evict",
    "deploy",
    "secret",
    "backup",
  ])
    expect(stdout).toMatch(new RegExp(`^  ${command} `, "m"));
});

test.each([
  [[], "Usage: edged"],
  [["rnu"], "Did you mean run?"],
  [["check", "--nope"], "unknown option '--nope'"],
  [["check", "--config", "absent.yaml"], "cannot read absent.yaml: no such file"],
  [["run", "node.yaml"], "edged run --config node.yaml"],
  [["run", "--listen", ":0"], "go with a module"],
  [["run", "a.wasm", "--listen", "8080"], "--listen: must be host:port"],
  [["run", "absent.wasm"], /^edged: cannot read .*absent.wasm: no such file/],
])("edged %j is a usage error", async (args, message) => {
  expectRefusal(await edged(args), message);
});

test("init writes a file that check accepts, and overwrites nothing", async () => {
  const folder = bench.folder();
  expect((await bench.command(folder, ["init"])).code).toBe(0);
  expect(await bench.command(folder, ["check"])).toMatchObject({
    code: 0,
    stderr: expect.stringContaining("is valid"),
  });
  expect(readdirSync(folder).sort()).toEqual(["node.schema.json", "node.yaml"]);
  writeFiles(folder, { "node.yaml": "mine" });
  expect(await bench.command(folder, ["init"])).toMatchObject({ code: 1, stderr: expect.stringContaining("exists") });
  expect(readFileSync(join(folder, "node.yaml"), "utf8")).toBe("mine");
});

describe("check", () => {
  const site = "sites:\n  - domains: [a.example]\n    flares:\n      f: { module: f.wasm }\n";
  const yaml = `# café\n${site}    routes: [{ path: /é/*, flare: f }]\n`;

  test("finds the file through EDGED_CONFIG, and paths start at its folder", async () => {
    const files = { "etc/edge.yaml": yaml, "etc/f.wasm": sayer("x") };
    const { stdout } = await edged(["check", "--json"], files, { env: { EDGED_CONFIG: "etc/edge.yaml" } });
    expect(JSON.parse(stdout).node.data_dir).toEndWith("/etc/data");
  });

  test.each([
    ["a BOM", Buffer.from(`\ufeff${yaml}`)],
    ["CRLF", Buffer.from(yaml.replaceAll("\n", "\r\n"))],
    ["UTF-16", Buffer.from(`\ufeff${yaml.replaceAll("\n", "\r\n")}`, "utf16le")],
    ["big-endian UTF-16 without a BOM", Buffer.from(yaml, "utf16le").swap16()],
  ])("reads a file with %s the same", async (_, content) => {
    const { stdout } = await edged(["check", "--json"], { "node.yaml": content, "f.wasm": sayer("x") });
    const routes = [{ path: "/%C3%A9/*", flare: "f" }];
    expect(JSON.parse(stdout).sites).toEqual([{ name: "a.example", domains: ["a.example"], routes }]);
  });

  test.each(["check", "run"])("%s names the place of an unknown key, and the nearest valid one", async (command) => {
    const files = { "node.yaml": yaml.replace("f.wasm", "f.wasm, write_spark: true") };
    expectRefusal(
      await edged([command], files),
      'edged: node.yaml:5:28: sites[0].flares.f.write_spark: unknown key; the nearest valid key is "writes_spark_kv"',
    );
  });

  const imported = (what) => flare("", { imports: `(import ${what})` });
  test.each([
    ["text", "<html>", "it is not a WebAssembly module"],
    ["an empty file", "", "it is empty"],
    ["a truncated module", PROBE.subarray(0, 300), "it is not valid WebAssembly"],
    ["a component", Buffer.from([0, 0x61, 0x73, 0x6d, 0x0d, 0, 1, 0]), "it is a component"],
    ["no handler", flare(null), "it exports neither handle_request nor ws_message"],
    [
      "missing and mistyped exports",
      wat('(module (func (export "handle_request")))'),
      /memory.*exports handle_request as \(\), but it must be \(\) -> i64.*does not export alloc/,
    ],
    [
      "an unknown import",
      imported('"flaron/v1" "spark_gte" (func)'),
      "imports flaron/v1.spark_gte, which edged does not provide (the nearest is flaron/v1.spark_",
    ],
    [
      "a mistyped import",
      imported('"flaron/v1" "req_url" (func (result i32))'),
      "imports flaron/v1.req_url as () -> i32, but that is () -> i64",
    ],
    ["too much memory", flare("", { pages: 4000 }), "starts with 250 MiB of memory, but limits.memory_mb is 128"],
  ])("refuses %s as a module", async (_, module, message) => {
    const result = await edged(["check"], { "node.yaml": yaml, "f.wasm": module });
    expectRefusal(result, message);
    expect(result.stderr).toMatch(/^edged: node.yaml:5:12: sites\[0\].flares.f.module: cannot load .*f.wasm: /);
  });
});

test("inspect reports what a module needs, and its config lines run it", async () => {
  const files = { "app.wasm": PROBE };
  const report = JSON.parse((await edged(["inspect", "app.wasm", "--json"], files)).stdout);
  expect(report).toMatchObject({ abi: "flaron", handlers: ["http", "websocket"] });
  expect([report.sha256, report.imports.length]).toEqual([createHash("sha256").update(PROBE).digest("hex"), 48]);

  const { stdout } = await edged(["inspect", "app.wasm"], files);
  const site = { domains: ["*"], ...parse(stdout.split("node.yaml:\n")[1]) };
  const node = await bench.spawn(bench.folder({ ...files, "node.yaml": nodeYaml({ sites: [site] }) }), ["run"]).ready();
  expect(
    await probeAt(node, "/").texts([
      ["spark_set", "k", "v", 0],
      ["plasma_set", "k", "v"],
    ]),
  ).toEqual([0, 0]);
  expect((await edged(["inspect", "a.wasm"], { "a.wasm": sayer("x") })).stdout).not.toContain("writes_");
});
