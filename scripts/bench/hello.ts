/** Flares over HTTP: beside workerd and bare Bun.serve, and beside the hello flare. */
import { join } from "node:path";
import { compileAssemblyScript, examplePath } from "../examples.ts";
import { ensure, folderWith, ROOT, type Row, type Server } from "./harness.ts";
import { bareBun, durableObject, unmetered, workerd } from "./peers.ts";
import { type Contender, flareOnEdged, helloOnEdged, isHello, race } from "./race.ts";
import { atMost, cpuRow, versus } from "./targets.ts";

const ROUTES = 10_000;
const FILL_KEYS = 10_000;

async function build(source: string, ...options: string[]): Promise<string> {
  const output = join(folderWith({}), "flare.wasm");
  await compileAssemblyScript(join(ROOT, source), output, "stub", ...options);
  return output;
}

function counter(start: () => Promise<Server>): Contender {
  let last = 0;
  return {
    start,
    async check(response) {
      const { visits } = (await response.json()) as { visits: number };
      ensure(visits > last + 64, true);
      last = visits;
    },
  };
}

function sparkReader(module: string, keys: number): Contender {
  return {
    path: `/${keys}`,
    check: async (response) => ensure(await response.text(), "stored"),
    async start() {
      const server = await flareOnEdged(module, {
        writes_spark_kv: true,
        limits: { store_writes: FILL_KEYS, cpu_ms: 1000 },
      });
      for (let from = 0; from < keys; from += FILL_KEYS)
        ensure(await (await fetch(`${server.url}/fill/${from}`)).text(), "filled");
      return server;
    },
  };
}

export async function hello(): Promise<Row[]> {
  const large = await build("examples/hello/index.ts", "--initialMemory", "21");
  const routes = Array.from({ length: ROUTES }, (_, index) => ({
    path: `/section-${index}/${index % 2 ? "*" : "page"}`,
    flare: "hello",
  }));
  const figures = await race({
    edged: helloOnEdged(),
    workerd: { start: () => workerd(examplePath("hello")), check: isHello },
    bun: { start: bareBun, check: isHello },
    large: { start: () => flareOnEdged(large), check: isHello },
    routed: { ...helloOnEdged({ routes }), path: "/section-7777/a" },
  });
  return [
    versus("hello, beside workerd", figures.edged, figures.workerd, 2.75),
    atMost("hello's p99, beside workerd's", figures.edged.p99Ms, figures.workerd.p99Ms, "ms"),
    versus("hello, beside bare Bun.serve", figures.edged, figures.bun, 0.5),
    versus("1.3 MiB of memory, beside hello", figures.large, figures.edged, 0.7),
    versus("10,000 routes, beside one", figures.routed, figures.edged, 0.8),
    cpuRow("hello", figures.edged),
  ];
}

export async function stores(): Promise<Row[]> {
  const reader = await build("scripts/bench/guests/spark.ts");
  const figures = await race({
    hello: helloOnEdged(),
    read: sparkReader(reader, 100),
    million: sparkReader(reader, 1_000_000),
    plasma: counter(() => flareOnEdged(examplePath("plasma-counter"), { writes_plasma_kv: true })),
    spark: counter(() => flareOnEdged(examplePath("spark-counter"), { writes_spark_kv: true })),
    object: counter(durableObject),
  });
  return [
    versus("spark read, beside hello", figures.read, figures.hello, 0.85),
    versus("spark read of a million keys, beside 100", figures.million, figures.read, 0.8),
    versus("plasma increment, beside hello", figures.plasma, figures.hello, 0.6),
    versus("durable spark counter, beside a Durable Object", figures.spark, figures.object, 4),
    cpuRow("spark read", figures.read),
  ];
}

export async function compute(): Promise<Row[]> {
  const module = await build("scripts/bench/guests/compute.ts");
  let answer: string | undefined;
  const check = async (response: Response): Promise<void> => {
    const text = await response.text();
    answer ??= text;
    ensure(text, answer);
  };
  const { plain, metered } = await race({
    plain: { start: () => unmetered(module), check },
    metered: { start: () => flareOnEdged(module), check },
  });
  return [versus("hashing and JSON parsing, beside unmetered", metered, plain, 0.85)];
}
