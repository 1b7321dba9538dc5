import { expect, test } from "bun:test";
import { execFileSync } from "node:child_process";
import { createHmac } from "node:crypto";
import { join } from "node:path";
import { DATA_FORMAT } from "../../src/stores/data-directory.ts";
import { ROOT, workbench } from "../support/node.ts";

const bench = workbench();

// Each archive is the folder of a stopped node that wrote that format. None is ever changed: a new format adds its own.
test.each(Array.from({ length: DATA_FORMAT }, (_, index) => index + 1))(
  "a data directory of format %d opens whole",
  async (format) => {
    const folder = bench.folder();
    execFileSync("tar", ["-xf", join(ROOT, `test/formats/${format}.tar.gz`), "--no-same-owner", "-C", folder]);
    const node = await bench.spawn(folder, ["run"]).ready();
    const read = async (path) => (await node.api(`${path}&domain=shop.test`)).json();
    const request = async (path) => (await node.request(path, { headers: { host: "shop.test", "x-user": "a" } })).text;
    const entries = async (store) =>
      (await read(`keys?store=${store}`)).entries.map(({ key, base64, counter, expires }) => [
        key,
        counter ?? atob(base64),
        expires?.slice(0, 4),
      ]);

    expect(await entries("spark")).toEqual([
      ["lasting", "two", "2058"],
      ["plain", "one", undefined],
    ]);
    expect(await entries("plasma")).toEqual([
      ["motto", "three", undefined],
      ["visits", "2", undefined],
    ]);
    expect(await Array.fromAsync(["a", "z", "b"], (key) => read(`kv?store=default&key=${key}`))).toMatchObject([
      { base64: btoa("four") },
      { members: [{ member: "five", score: 1.5 }] },
      { kind: "filter" },
    ]);
    expect((await read("secrets?")).map(({ name }) => name)).toEqual(["jwt-key", "jwt-key@4000000000"]);
    const [, signed, signature] = /(.*)\.(.*)/.exec(await request("/jwt"));
    expect(signature).toBe(createHmac("sha256", "seven").update(signed).digest("base64url"));
    expect(await request("/count")).toBe('{"visits":3}\n');
    await node.api("rollback", { name: "count" });
    expect(await request("/count")).toStartWith("Hello");
    expect((await node.api("status")).json().members[0].id).toBe(
      "12D3KooWRk1NC2cbHH8seyx4BPUkdU5ir2b7Uvxa9RsFhz2oaaCC",
    );
  },
);
