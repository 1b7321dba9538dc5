import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { freePort, median, type Row, Server, timed, waitFor } from "./harness.ts";
import { assemble } from "./writer-flare.ts";
import { wrk } from "./wrk.ts";

const DEPLOYS = 20;
const LOAD_SECONDS = 25;

async function start(name: string): Promise<Server> {
  return Server.edged({ node: { name }, cluster: { listen: `127.0.0.1:${await freePort()}` } });
}

function served(nodes: Server[], text: string): Promise<unknown> {
  return Promise.all(nodes.map(({ url }) => waitFor(text, async () => (await (await fetch(url)).text()) === text)));
}

async function deployThrough(node: Server, all: Server[], text: string): Promise<number> {
  const module = await assemble(`(module (import "flaron/v1" "resp_body_set" (func $body (param i32 i32)))
    (memory (export "memory") 1) (data (i32.const 0) "${text}")
    (func (export "alloc") (param i32) (result i32) (i32.const 0))
    (func (export "handle_request") (result i64) (call $body (i32.const 0) (i32.const ${text.length})) (i64.const 0x100000000)))`);
  writeFileSync(join(node.folder, "app.wasm"), module);
  const command = node.command("deploy", "app.wasm", "--domain", "*");
  const elapsed = await timed(() => served(all, text));
  await command;
  return elapsed;
}

export async function deploy(): Promise<Row[]> {
  await using a = await start("a");
  await using b = await start("b");
  await using c = await start("c");
  await using late = await start("late");
  const nodes = [a, b, c];
  for (const node of [b, c]) await node.command("join", await a.command("token"));
  await deployThrough(a, nodes, "v0");

  const loads = Promise.all(nodes.map(({ url }) => wrk(url, LOAD_SECONDS, 8)));
  const times: number[] = [];
  for (let round = 1; round <= DEPLOYS; round++)
    times.push(await deployThrough(nodes[round % 3] as Server, nodes, `v${round}`));
  await loads;

  const token = await a.command("token");
  const joinMs = await timed(() => Promise.all([late.command("join", token), served([late], `v${DEPLOYS}`)]));
  return [
    ["Served everywhere", `${median(times).toFixed(0)} ms at the median, ${Math.max(...times).toFixed(0)} ms at worst`],
    ["Served by a node that joins afterwards, from `edged join`", `${(joinMs / 1000).toFixed(1)} s`],
  ];
}
