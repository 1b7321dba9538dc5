import { randomBytes } from "node:crypto";
import { examplePath } from "../examples.ts";
import { ensure, type Row, Server } from "./harness.ts";
import { nginx } from "./peers.ts";
import { type Contender, race } from "./race.ts";
import { cpuRow, versus } from "./targets.ts";

export async function proxy(): Promise<Row[]> {
  const files = { small: randomBytes(1024), large: randomBytes(1024 * 1024) };
  await using origin = await nginx(files);
  const edged = (filters: object[]) => () => Server.edged({ sites: [{ domains: ["*"], origin: origin.url, filters }] });
  const fetching = (name: keyof typeof files, start: Contender["start"]): Contender => ({
    start,
    path: `/${name}`,
    headers: { "x-api-key": "key" },
    check: async (response) => ensure(files[name].equals(await response.bytes()), true),
  });
  const figures = await race({
    small: fetching("small", edged([])),
    smallPeer: fetching("small", () => nginx({}, origin)),
    large: fetching("large", edged([])),
    largePeer: fetching("large", () => nginx({}, origin)),
    filtered: fetching("small", edged([{ module: examplePath("proxy-wasm-filter"), config: "key" }])),
  });
  return [
    versus("proxy of 1 KiB, beside nginx", figures.small, figures.smallPeer, 0.6),
    versus("proxy of 1 MiB, beside nginx", figures.large, figures.largePeer, 0.6),
    versus("proxy with a Proxy-Wasm filter, beside none", figures.filtered, figures.small, 0.6),
    cpuRow("proxy of 1 KiB", figures.small),
  ];
}
