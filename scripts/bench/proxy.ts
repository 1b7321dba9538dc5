/** The reverse proxy beside nginx and Caddy, and with several gateway threads. */
import { randomBytes } from "node:crypto";
import { examplePath } from "../examples.ts";
import { h2load, handshakes } from "./h2load.ts";
import { ensure, type Row, Server } from "./harness.ts";
import { caddy, certificate, nginx } from "./peers.ts";
import { type Contender, count, race, WARM_UP_SECONDS } from "./race.ts";
import { atMost, cpuRow, versus } from "./targets.ts";

const FILES = { small: randomBytes(1024), large: randomBytes(1024 * 1024) };

function edged(origin: Server, filters: object[] = [], listen: object = {}): Promise<Server> {
  return Server.edged({ listen, sites: [{ domains: ["*"], origin: origin.url, filters }] });
}

function fetching(name: keyof typeof FILES, start: Contender["start"]): Contender {
  return {
    start,
    path: `/${name}`,
    headers: { "x-api-key": "key" },
    check: async (response) => ensure(FILES[name].equals(await response.bytes()), true),
  };
}

export async function proxy(): Promise<Row[]> {
  await using origin = await nginx(FILES);
  const figures = await race({
    small: fetching("small", () => edged(origin)),
    smallNginx: fetching("small", () => nginx({}, origin)),
    smallCaddy: fetching("small", () => caddy(origin)),
    large: fetching("large", () => edged(origin)),
    largeNginx: fetching("large", () => nginx({}, origin)),
    filtered: fetching("small", () => edged(origin, [{ module: examplePath("proxy-wasm-filter"), config: "key" }])),
  });
  return [
    versus("proxy of 1 KiB, beside nginx", figures.small, figures.smallNginx, 0.75),
    versus("proxy of 1 KiB, beside Caddy", figures.small, figures.smallCaddy, 1),
    versus("proxy of 1 MiB, beside nginx", figures.large, figures.largeNginx, 0.75),
    versus("proxy with a Proxy-Wasm filter, beside none", figures.filtered, figures.small, 0.6),
    cpuRow("proxy of 1 KiB", figures.small),
    cpuRow("proxy of 1 MiB", figures.large),
    cpuRow("proxy with a Proxy-Wasm filter", figures.filtered),
  ];
}

export async function tls(): Promise<Row[]> {
  await using origin = await nginx(FILES);
  const site = { domains: ["*"], origin: origin.url, tls: { cert: "site.pem", key: "site.key" } };
  const beside = (load: Contender["load"]) => {
    const secure = (start: Contender["start"]): Contender => ({ ...fetching("small", start), secure: true, load });
    return race({
      edged: secure(() => Server.edged({ sites: [site] }, certificate(), true)),
      nginx: secure(() => nginx({}, origin)),
      caddy: secure(() => caddy(origin)),
    });
  };
  const [http1, http2, fresh] = [await beside(undefined), await beside(h2load), await beside(handshakes)];
  const [ours, theirs, caddys] = [fresh.edged, fresh.nginx, fresh.caddy].map(({ perSecond }) => count(perSecond));
  return [
    versus("proxy of 1 KiB over TLS, beside nginx", http1.edged, http1.nginx, 0.75),
    versus("proxy of 1 KiB over TLS, beside Caddy", http1.edged, http1.caddy, 1),
    versus("proxy of 1 KiB in HTTP/2, beside nginx", http2.edged, http2.nginx, 0.55),
    versus("proxy of 1 KiB in HTTP/2, beside Caddy", http2.edged, http2.caddy, 2),
    ["new TLS connections a second", `${ours}, against nginx's ${theirs} and Caddy's ${caddys}`],
    cpuRow("proxy of 1 KiB over TLS", http1.edged),
    cpuRow("proxy of 1 KiB in HTTP/2", http2.edged),
  ];
}

export async function threads(): Promise<Row[]> {
  await using origin = await nginx(FILES);
  const contenders = {
    one: fetching("small", () => edged(origin, [], { threads: 1 })),
    three: fetching("small", () => edged(origin, [], { threads: 3 })),
    alone: { ...fetching("small", () => edged(origin, [], { threads: 3 })), connections: 1 },
  };
  // Each thread compiles the code for itself, and gets a third of the requests to do it on.
  const { one, three, alone } = await race(contenders, 3 * WARM_UP_SECONDS);
  const share = Math.round((100 * Math.max(alone.mainUs, alone.otherUs)) / alone.totalUs);
  return [
    atMost("CPU of a proxied request on three threads, beside one", three.totalUs / one.totalUs, 1.3, "times"),
    ["share of one connection's CPU that its own thread takes, of three", `${share}%`],
    cpuRow("proxy of 1 KiB on one thread", one),
    cpuRow("proxy of 1 KiB on three threads", three),
  ];
}
