/** What key-auth and rate-limit cost, and how far the fleet scope overshoots. */
import { freePort, median, type Row, Server, waitFor } from "./harness.ts";
import { count, helloOnEdged, helloSite, race } from "./race.ts";

const CONSUMERS = 10_000;
const LIMIT = 100;
const TRIALS = 21;
const YEAR = 365 * 86_400;

/** The requests that three nodes admit under one limit, when `lanes` clients of each send without a pause. */
async function admitted(nodes: Server[], lanes: number, pauseMs: number): Promise<number> {
  const headers = { "x-user": crypto.randomUUID() };
  let total = 0;
  const lane = async ({ url }: Server): Promise<void> => {
    while ((await (await fetch(url, { headers })).text()).startsWith("Hello")) {
      total++;
      if (pauseMs > 0) await Bun.sleep(pauseMs);
    }
  };
  await Promise.all(nodes.flatMap((node) => Array.from({ length: lanes }, () => lane(node))));
  return total;
}

async function overshoot(): Promise<Row[]> {
  const limits = [{ max_value: LIMIT, seconds: YEAR, variables: ["req.headers.x-user"] }];
  const sites = [helloSite({ filters: [{ use: "rate-limit", config: { scope: "fleet", limits } }] })];
  const start = async (name: string): Promise<Server> =>
    Server.edged({ node: { name }, cluster: { listen: `127.0.0.1:${await freePort()}` }, sites });
  await using a = await start("a");
  await using b = await start("b");
  await using c = await start("c");
  for (const node of [b, c]) await node.command("join", await a.command("token"));
  await waitFor("gossip", async () => (await admitted([a, b, c], 1, 10)) < 1.5 * LIMIT);
  const rows: Row[] = [];
  for (const [load, lanes, pauseMs] of [
    ["about 270 requests/s", 1, 10],
    ["48 clients at full speed", 16, 0],
  ] as const) {
    const totals: number[] = [];
    for (let trial = 0; trial < TRIALS; trial++) totals.push(await admitted([a, b, c], lanes, pauseMs));
    rows.push([
      `Admitted by a fleet limit of ${LIMIT} on three nodes, ${load}`,
      `${median(totals)} at the median, ${Math.max(...totals)} at worst`,
    ]);
  }
  return rows;
}

export async function policies(): Promise<Row[]> {
  const consumers = Array.from({ length: CONSUMERS }, (_, index) => ({
    name: `consumer-${index}`,
    credential: crypto.randomUUID(),
  }));
  const limits = [{ max_value: 1e9, seconds: 60, variables: ["req.headers.x-mse-consumer"] }];
  const filters = [
    { use: "key-auth", config: { consumers, keys: ["x-api-key"] } },
    { use: "rate-limit", config: { limits } },
  ];
  const headers = { "x-api-key": `${consumers.at(-1)?.credential}` };
  const { plain, guarded } = await race({
    plain: { ...helloOnEdged(), headers },
    guarded: { ...helloOnEdged({ filters }), headers },
  });
  const cost = Math.round(100 * (1 - guarded.perSecond / plain.perSecond));
  return [
    [
      `hello behind key-auth with ${count(CONSUMERS)} consumers and rate-limit`,
      `${count(guarded.perSecond)} requests/s against ${count(plain.perSecond)}: ${cost}% less`,
    ],
    ...(await overshoot()),
  ];
}
