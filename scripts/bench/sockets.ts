import { examplePath } from "../examples.ts";
import { ensure, type Row } from "./harness.ts";
import { workerd } from "./peers.ts";
import { type Contender, flareOnEdged, race } from "./race.ts";
import { cpuRow, versus } from "./targets.ts";
import type { Load } from "./wrk.ts";

const MESSAGE = "x".repeat(64);

export async function openSockets(url: string, total: number): Promise<WebSocket[]> {
  const sockets: WebSocket[] = [];
  const open = (): Promise<void> =>
    new Promise((resolve, reject) => {
      const socket = new WebSocket(url.replace("http", "ws"));
      sockets.push(socket);
      socket.onopen = () => resolve();
      socket.onerror = () => reject(new Error("a WebSocket failed"));
    });
  while (sockets.length < total) await Promise.all(Array.from({ length: 100 }, open));
  return sockets;
}

/** Each of 1,000 connections sends a message whenever the last has come back. */
function echoing(start: Contender["start"]): Contender {
  let sockets: WebSocket[] | undefined;
  async function load(url: string, seconds: number): Promise<Load> {
    sockets ??= await openSockets(url, 1000);
    const startedAt = performance.now();
    let echoes = 0;
    const converse = (socket: WebSocket): Promise<unknown> =>
      new Promise((resolve) => {
        socket.onmessage = ({ data }) => {
          echoes++;
          if (data === MESSAGE && performance.now() < startedAt + 1000 * seconds) socket.send(MESSAGE);
          else resolve(data);
        };
        socket.send(MESSAGE);
      });
    for (const last of await Promise.all(sockets.map(converse))) ensure(last, MESSAGE);
    return { perSecond: (1000 * echoes) / (performance.now() - startedAt), p99Ms: Number.NaN };
  }
  return { start, load, path: "/socket" };
}

export async function sockets(): Promise<Row[]> {
  const module = examplePath("websocket-echo");
  const { ours, theirs } = await race({
    ours: echoing(() => flareOnEdged(module)),
    theirs: echoing(() => workerd(module)),
  });
  return [
    versus("WebSocket echo on 1,000 connections, beside workerd", ours, theirs, 2),
    cpuRow("WebSocket echo", ours),
  ];
}
