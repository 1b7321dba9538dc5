import { expect, test } from "bun:test";
import { fastEdge, resultsOf } from "../support/components.ts";
import { mirror, serveHttp } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { PROBE, probe, probeAt } from "../support/probe.ts";
import { sayer, wat } from "../support/wasm.ts";

const bench = workbench();
const origin = await serveHttp(mirror);
/** Answers 200 if its site's shared data lacks the key, which it then sets, and 201 if not. */
const SHARER = wat(`(module
  (import "env" "proxy_get_shared_data" (func $get (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_set_shared_data" (func $set (param i32 i32 i32 i32 i32) (result i32)))
  (import "env" "proxy_send_local_response" (func $reply (param ${"i32 ".repeat(8)}) (result i32)))
  (memory (export "memory") 1) (func (export "proxy_abi_version_0_2_1"))
  (func (export "malloc") (param i32) (result i32) (i32.const 99))
  (func (export "proxy_on_request_headers") (param i32 i32 i32) (result i32)
    (call $reply (i32.sub (i32.const 201) (call $get (i32.const 0) (i32.const 1) (i32.const 8) (i32.const 12) (i32.const 16)))
      ${"(i32.const 0) ".repeat(7)})
    (call $set (i32.const 0) (i32.const 1) (i32.const 0) (i32.const 1) (i32.const 0)) (return (i32.const 1))))`);

const siteOf = (name, secrets) => ({
  name,
  domains: [`${name}.test`],
  secrets,
  flares: {
    probe: probe({ module: "probe.wasm", allowed_secrets: ["key"], allowed_fetch_urls: ["http://127.0.0.1:*/*"] }),
    app: { module: "app.wasm", writes_spark_kv: true, allowed_kv_stores: ["s"] },
  },
  routes: [...["probe", "app"].map((flare) => ({ path: `/${flare}`, flare })), { path: "/shared", name: "shared" }],
  filters: [{ module: "sharer.wasm", vm_id: "same", routes: ["shared"] }],
});
// One name is the start of the other, as it is in the keys of the database.
const node = await bench.start(
  { cluster: { listen: "127.0.0.1:0" }, sites: [siteOf("shop", {}), siteOf("shop.b", { key: { value: "theirs" } })] },
  {
    "probe.wasm": PROBE,
    "sharer.wasm": SHARER,
    "app.wasm": fastEdge("(call $incr 'n' #1L OUT) (call $open 's' OUT) (call $read (i32.load #2084) 'k' OUT)"),
  },
);
const [ours, theirs] = ["shop.test", "shop.b.test"].map((host) => ({ headers: { host } }));
const guest = probeAt(node, "/probe", ours);

test("a guest sees no store, secret or shared data of another site, nor the catalog", async () => {
  await probeAt(node, "/probe", theirs).texts([
    ["spark_set", "k", "v", 0],
    ["plasma_set", "k", "v"],
  ]);
  await node.api("kv?domain=shop.b.test&store=s", { values: { k: "v" } }, { method: "PUT" });
  await node.deploy(sayer("x"), { domain: "other.test", name: "app" });
  const keys = ["k", ".b/k", "../shop.b/k", "/k", "../~catalog/flare:", "__sys:cache:"];
  const reads = [
    ...keys.flatMap((key) => [
      ["spark_get", key],
      ["plasma_get", key],
    ]),
    ["secret_get", "key"],
  ];
  expect(await guest.texts([...reads, ["spark_list"], ["plasma_list"]])).toEqual([
    ...reads.map(() => null),
    "[]",
    "[]",
  ]);
  const seen = async (site) => {
    const [count, , value] = resultsOf(await node.request("/app", site));
    return [count.s64(8), value.u8(4), (await node.request("/shared", site)).status];
  };
  expect([await seen(theirs), await seen(theirs), await seen(ours)]).toEqual([
    [1n, 1, 200],
    [2n, 1, 201],
    [1n, 0, 200],
  ]);
});

test("no site can take the name of the node's own stores", async () => {
  for (const domain of ["~catalog", "~kv:shop.b"]) {
    await expect(node.deploy(PROBE, { domain, name: "a" })).rejects.toThrow("must be an ASCII");
    expect((await node.api(`keys?store=plasma&domain=${domain}`)).status).toBe(404);
  }
});

test("a guest cannot pass a log line off as another site's", async () => {
  await guest.texts([["log_info", 'forged"}\n{"time":"","site":"shop.b","msg":"forged"}']]);
  await node.logged("forged");
  expect(node.logs.filter(({ msg }) => msg.includes("forged")).map(({ site }) => site)).toEqual(["shop"]);
});

test("a grant of every port leaves out the node's admin and cluster ports, also behind a redirect", async () => {
  const detour = await serveHttp((_, outgoing) => outgoing.writeHead(302, { location: `${node.admin}/metrics` }).end());
  const from = node.logs.length;
  expect(await guest.one("beam_fetch", origin.url, "")).toContain('"status":200');
  for (const url of [`${node.admin}/metrics`, `http://${node.cluster}/`, detour.url])
    expect(await guest.one("beam_fetch", url, "")).toBeNull();
  await node.logged("the node's own", from);
});
