/** How long a node and a flare take to start, and how much memory they hold. */
import { once } from "node:events";
import { connect, type Socket } from "node:net";
import { examplePath } from "../examples.ts";
import { ensure, median, type Row, Server, timed, waitFor } from "./harness.ts";
import { workerd } from "./peers.ts";
import { flareOnEdged, isHello, ROUNDS } from "./race.ts";
import { openSockets } from "./sockets.ts";
import { atMost } from "./targets.ts";

const ACTIVE = 20;
const SETTLE_MS = 500;

async function residentMb(server: Server): Promise<number> {
  await Bun.sleep(SETTLE_MS);
  return server.memoryMb("VmRSS");
}

function withFlares(total: number, listen: object = {}): Promise<Server> {
  const names = Array.from({ length: total }, (_, index) => `f${index}`);
  const flares = Object.fromEntries(names.map((name) => [name, { module: examplePath("hello") }]));
  return Server.edged({
    listen,
    sites: [{ domains: ["*"], flares, routes: names.map((flare) => ({ path: `/${flare}`, flare })) }],
  });
}

/** Each has made one request, and is kept alive. */
async function openIdle(url: string, total: number): Promise<Socket[]> {
  const sockets: Socket[] = [];
  const open = async (): Promise<void> => {
    const socket = connect(Number(new URL(url).port), "127.0.0.1");
    sockets.push(socket);
    socket.write("GET /f0 HTTP/1.1\r\nHost: localhost\r\n\r\n");
    ensure(String(await once(socket, "data")).split(" ")[1], "200");
  };
  while (sockets.length < total) await Promise.all(Array.from({ length: 100 }, open));
  return sockets;
}

async function round() {
  const starts = await Array.fromAsync([flareOnEdged, workerd], async (start) => {
    await using server = await start(examplePath("hello"));
    return server.startMs;
  });
  await using small = await withFlares(1);
  const idle = await residentMb(small);
  await using threaded = await withFlares(1, { threads: 3 });
  await waitFor("its threads", () => threaded.command("status"));
  const thread = ((await residentMb(threaded)) - idle) / 2;
  const kept = await openIdle(small.url, 10_000);
  const connections = (await residentMb(small)) - idle;
  for (const socket of kept) socket.destroy();
  await using large = await withFlares(1000);
  const before = await residentMb(large);
  const firsts: number[] = [];
  for (let index = 0; index < ACTIVE; index++) {
    firsts.push(await timed(async () => isHello(await fetch(`${large.url}/f${index}`))));
    await Bun.sleep(120);
  }
  const active = await residentMb(large);
  await using echo = await flareOnEdged(examplePath("websocket-echo"));
  const quiet = await residentMb(echo);
  await openSockets(echo.url, 10_000);
  const sockets = (await residentMb(echo)) - quiet;
  return {
    ours: starts[0] ?? 0,
    theirs: starts[1] ?? 0,
    first: median(firsts),
    idle,
    thread,
    connections,
    each: (active - before) / ACTIVE,
    active,
    sockets,
  };
}

export async function footprint(): Promise<Row[]> {
  const rounds = await Array.fromAsync({ length: ROUNDS }, round);
  const of = (key: keyof (typeof rounds)[number]): number => median(rounds.map((figures) => figures[key]));
  return [
    atMost("first request to a flare with no Worker", of("first"), 10, "ms"),
    atMost("start to first response, beside workerd's", of("ours"), of("theirs"), "ms"),
    atMost("memory of an idle node", of("idle"), 80, "MB"),
    atMost("memory of each further gateway thread", of("thread"), 25, "MB"),
    atMost("memory of 10,000 idle connections", of("connections"), 100, "MB"),
    atMost("memory of each active flare", of("each"), 10, "MB"),
    atMost("memory with 1,000 flares, 20 active", of("active"), 400, "MB"),
    atMost("memory of 10,000 idle WebSockets", of("sockets"), 200, "MB"),
  ];
}
