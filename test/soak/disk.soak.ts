import { afterAll, expect, test } from "bun:test";
import { execFileSync, spawnSync } from "node:child_process";
import { mkdirSync, rmSync } from "node:fs";
import { join } from "node:path";
import { mirror, serveHttp } from "../support/http.ts";
import { nodeYaml, siteOf, workbench } from "../support/node.ts";
import { probe, probeAt } from "../support/probe.ts";
import { sayer } from "../support/wasm.ts";

const mounts = [];
afterAll(() => mounts.length > 0 && execFileSync("umount", ["--lazy", ...mounts]));
const bench = workbench();
const { files, site } = siteOf({ probe: probe() }, { origin: (await serveHttp(mirror)).url });
const newFolder = () => bench.folder({ ...files, "node.yaml": nodeYaml({ sites: [site] }) });

async function survives(folder, breakDisk, mendDisk) {
  const node = await bench.spawn(folder, ["run"]).ready();
  const guest = probeAt(node, "/probe");
  const write = async (key) => (await guest.send([["plasma_set", key, "x".repeat(60_000)]])).status;
  const deploy = () => node.deploy(sayer("deployed"), { domain: "d.test", name: "app" });
  expect(await write("before")).toBe(200);
  breakDisk();
  try {
    expect(await Array.fromAsync(["a", "b", "c"], write)).toEqual([503, 503, 503]);
    await expect(deploy()).rejects.toThrow();
    for (const path of ["value?store=spark&domain=*&key=k", "kv?store=s&domain=*"]) {
      const refusal = await node.api(path, { values: { k: "x".repeat(60_000) } }, { method: "PUT" });
      expect([refusal.status, refusal.text]).toEqual([503, expect.stringContaining("node.data_dir")]);
    }
    expect([(await guest.one("plasma_get", "before")).length, await guest.one("plasma_get", "a")]).toEqual([
      60_000,
      null,
    ]);
    expect([(await node.request("/origin")).status, (await node.reload({})).msg]).toEqual([200, "reloaded"]);
  } finally {
    mendDisk();
  }
  await deploy();
  expect(await write("after")).toBe(200);
  await node.stop("SIGKILL");
  const again = await bench.restart(node);
  expect(await probeAt(again, "/probe").one("plasma_list")).toBe('["after","before"]');
  await again.stop();
}

test("on a full disk writes fail, reads and proxying go on, and it recovers by itself", () => {
  const folder = newFolder();
  const data = join(folder, "data");
  mkdirSync(data);
  execFileSync("mount", ["-t", "tmpfs", "-o", "size=4m", "none", data]);
  mounts.push(data);
  const filler = join(data, "filler");
  return survives(
    folder,
    () => spawnSync("dd", ["if=/dev/zero", `of=${filler}`, "bs=4096"]),
    () => rmSync(filler),
  );
});

// A file system cannot be made read-only under open files, and the flag that stands in for that takes the real root.
const flag = (sign, ...paths) => spawnSync("chattr", [`${sign}i`, ...paths]).status === 0;
const scratch = bench.folder();
test.if(flag("+", scratch) && flag("-", scratch))("the same on a disk that turns read-only", () => {
  const folder = newFolder();
  const paths = [join(folder, "data"), join(folder, "data/data.mdb")];
  return survives(
    folder,
    () => flag("+", ...paths),
    () => flag("-", ...paths),
  );
});
