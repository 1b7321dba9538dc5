/** Measures several servers in turn, round after round, so that a noisy machine is as noisy for each. */
import { examplePath } from "../examples.ts";
import { ensure, median, Server } from "./harness.ts";
import { type Load, wrk } from "./wrk.ts";

export const ROUNDS: number = Number(process.env.EDGED_BENCH_ROUNDS ?? 5);
export const WARM_UP_SECONDS = 2;
const SECONDS = 2;

export interface Contender {
  start(): Promise<Server>;
  /** Throws unless the answer to one request is right. */
  check?(response: Response): Promise<void>;
  /** In place of wrk. It checks its answers itself. */
  load?(url: string, seconds: number): Promise<Load>;
  /** The load goes to its TLS port. */
  secure?: boolean;
  connections?: number;
  path?: string;
  headers?: Record<string, string>;
}

export interface Figures extends Load {
  /** CPU time for each request: on the first thread, on the busiest other one, and on all. */
  mainUs: number;
  otherUs: number;
  totalUs: number;
}

async function measure(
  server: Server,
  { check, load, secure, connections = 64, path = "/hello", headers = {} }: Contender,
  seconds: number,
): Promise<Figures> {
  const url = (secure ? server.secureUrl : server.url) + path;
  const before = server.threadCpuUs();
  const result = await (load ? load(url, seconds) : wrk(url, seconds, connections, headers));
  const spent = new Map(
    Array.from(server.threadCpuUs(), ([id, us]) => [id, (us - (before.get(id) ?? 0)) / (result.perSecond * seconds)]),
  );
  await check?.(await fetch(url, { headers, tls: { rejectUnauthorized: false } }));
  const mainUs = spent.get(server.pid) ?? 0;
  spent.delete(server.pid);
  return {
    ...result,
    mainUs,
    otherUs: Math.max(0, ...spent.values()),
    totalUs: spent.values().reduce((total, us) => total + us, mainUs),
  };
}

export async function race<Name extends string>(
  contenders: Record<Name, Contender>,
  warmUpSeconds: number = WARM_UP_SECONDS,
): Promise<Record<Name, Figures>> {
  await using servers = new AsyncDisposableStack();
  const entries = await Array.fromAsync(Object.entries<Contender>(contenders), async ([name, contender]) => {
    const server = servers.use(await contender.start());
    await measure(server, contender, warmUpSeconds);
    return { name, contender, server, runs: [] as Figures[] };
  });
  for (let round = 0; round < ROUNDS; round++) {
    for (const { server, contender, runs } of entries) runs.push(await measure(server, contender, SECONDS));
  }
  const keys = ["perSecond", "p99Ms", "mainUs", "otherUs", "totalUs"] as const;
  return Object.fromEntries(
    entries.map(({ name, runs }) => [
      name,
      Object.fromEntries(keys.map((key) => [key, median(runs.map((run) => run[key]))])),
    ]),
  ) as unknown as Record<Name, Figures>;
}

export async function isHello(response: Response): Promise<void> {
  ensure(await response.text(), `Hello from edged! You asked for ${response.url}\n`);
}

/** One flare on every path. */
export function flareOnEdged(module: string, grants: object = {}): Promise<Server> {
  return Server.edged({
    sites: [{ domains: ["*"], flares: { app: { module, ...grants } }, routes: [{ path: "/*", flare: "app" }] }],
  });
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
