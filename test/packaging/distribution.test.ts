import { expect, test } from "bun:test";
import { cpSync, readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { request } from "../support/http.ts";
import { launcher, nodeYaml, ROOT, siteOf, workbench, writeFiles } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { run, testWith } from "../support/tools.ts";

const bench = workbench();
/** Without the checkout's own programs, and without what an outer npm has set. */
const env = {
  ...Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_(local_)?prefix)/.test(name)),
  ),
  PATH: process.env.PATH.split(":")
    .filter((folder) => !folder.includes("node_modules"))
    .join(":"),
};

async function succeed(program, args, cwd) {
  const { code, stdout, stderr } = await run(program, args, { cwd, env });
  if (code !== 0) throw new Error(`${program} ${args.join(" ")} failed:\n${stderr}`);
  return stdout;
}

async function tarball() {
  const folder = bench.folder();
  await succeed("npm", ["pack", "--pack-destination", folder], ROOT);
  return join(folder, readdirSync(folder)[0]);
}

/** A repository of the files as they are now, committed or not. */
async function repository() {
  const folder = bench.folder();
  const files = await succeed("git", ["ls-files", "--cached", "--others", "--exclude-standard", "-z"], ROOT);
  const deleted = await succeed("git", ["ls-files", "--deleted", "-z"], ROOT);
  for (const file of files.split("\0"))
    if (file && !deleted.split("\0").includes(file)) cpSync(join(ROOT, file), join(folder, file));
  const identity = ["-c", "user.name=test", "-c", "user.email=test@localhost"];
  for (const args of [["init"], ["add", "."], [...identity, "commit", "-m", "all"]]) await succeed("git", args, folder);
  return `git+file://${folder}`;
}

test.each([
  ["npm pack", tarball],
  ["git", repository],
])(
  "an installation from %s works outside the checkout",
  async (_, source) => {
    const { files, site } = siteOf({ probe: probe() });
    const config = nodeYaml({ sites: [site], cluster: { listen: "127.0.0.1:0" } });
    const folder = bench.folder({
      ...files,
      "package.json": "{}",
      "node.yaml": config,
      "bunfig.toml": 'preload = ["./missing.js"]',
    });
    await succeed("npm", ["install", "--prefer-offline", "--no-audit", await source()], folder);
    const node = await bench
      .spawn(folder, ["run"], { command: [join(folder, "node_modules/.bin/edged")], env })
      .ready();
    expect(await probeAt(node, "/probe").totals([["plasma_increment", "n", 1]])).toEqual([1n]);
    expect((await request(node.admin, "/app.js")).text).toContain("Deploy a flare");
    expect(await node.stop()).toBe(0);
  },
  300_000,
);

testWith("systemd-analyze")("the systemd unit verifies, and is rated as well hardened", async () => {
  const unit = readFileSync(join(ROOT, "config/edged.service"), "utf8").replaceAll(
    "/usr/local/bin/edged",
    launcher("binary")[0],
  );
  const folder = bench.folder();
  writeFiles(folder, { "edged.service": unit });
  expect(await run("systemd-analyze", ["verify", join(folder, "edged.service")])).toEqual({
    code: 0,
    stdout: "",
    stderr: "",
  });
  expect(
    (await run("systemd-analyze", ["security", "--offline=true", "--threshold=20", join(folder, "edged.service")]))
      .code,
  ).toBe(0);
});
