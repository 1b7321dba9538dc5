/** Measures several servers in turn, round after round, so that a noisy machine is as noisy for each. */
import { examplePath } from "../examples.ts";
import { ensure, median, Server } from "./harness.ts";
import { type Load, wrk } from "./wrk.ts";

export const ROUNDS: number = Number(process.env.EDGED_BENCH_ROUNDS ?? 5);
const WARM_UP_SECONDS = 2;
const SECONDS = 3;

export interface Contender {
  start(): Promise<Server>;
  /** Throws unless the answer to one request is right. */
  check(response: Response): Promise<void>;
  path?: string;
  headers?: Record<string, string>;
}

export async function race<Name extends string>(contenders: Record<Name, Contender>): Promise<Record<Name, Load>> {
  const entries = Object.entries<Contender>(contenders).map(([name, contender]) => ({
    name,
    contender,
    loads: [] as Load[],
  }));
  for (let round = 0; round < ROUNDS; round++) {
    for (const { contender, loads } of entries) {
      const { start, check, path = "/hello", headers } = contender;
      await using server = await start();
      await wrk(server.url + path, WARM_UP_SECONDS, 64, headers);
      loads.push(await wrk(server.url + path, SECONDS, 64, headers));
      await check(await fetch(server.url + path, { headers: headers ?? {} }));
    }
  }
  const medians = entries.map(({ name, loads }) => [
    name,
    { perSecond: median(loads.map(({ perSecond }) => perSecond)), p99Ms: median(loads.map(({ p99Ms }) => p99Ms)) },
  ]);
  return Object.fromEntries(medians);
}

export async function isHello(response: Response): Promise<void> {
  ensure(await response.text(), `Hello from edged! You asked for ${response.url}\n`);
}

export function helloSite(settings: object = {}): object {
  const flares = { hello: { module: examplePath("hello") } };
  return { domains: ["*"], flares, routes: [{ path: "/*", flare: "hello" }], ...settings };
}

export function helloOnEdged(settings: object = {}): Contender {
  return { start: () => Server.edged({ sites: [helloSite(settings)] }), check: isHello };
}

export function count(value: number): string {
  return Math.round(value).toLocaleString("en");
}
