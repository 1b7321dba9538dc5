/** How the node holds up: an endless loop, many waiting invocations, and very large bodies. */
import { once } from "node:events";
import { createServer, type IncomingMessage, type RequestListener, request } from "node:http";
import type { AddressInfo } from "node:net";
import { Readable } from "node:stream";
import { examplePath } from "../examples.ts";
import { ensure, median, type Row, Server, timed } from "./harness.ts";
import { assemble } from "./writer-flare.ts";

const MIB = 1024 * 1024;
const GIB = 1024 * MIB;
const SLOW_READER_MIB_PER_SECOND = 100;

export async function backend(listener: RequestListener): Promise<{ url: string } & Disposable> {
  const server = createServer(listener).listen({ host: "127.0.0.1", port: 0, backlog: 1024 });
  await once(server, "listening");
  return { url: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, [Symbol.dispose]: () => server.close() };
}

function siteWith(flares: Record<string, object>): object {
  const routes = Object.keys(flares).map((flare) => ({ path: `/${flare}`, flare }));
  return { sites: [{ domains: ["*"], flares, routes }] };
}

async function get(url: string, status: number): Promise<void> {
  const response = await fetch(url);
  await response.arrayBuffer();
  ensure(response.status, status);
}

async function endlessLoop(): Promise<Row[]> {
  const source = `(module (memory (export "memory") 1) (func (export "alloc") (param i32) (result i32) (i32.const 0))
    (func (export "handle_request") (result i64) (loop (br 0)) (i64.const 0)))`;
  const spin = await assemble(source);
  const flares = { spin: { module: "spin.wasm" }, hello: { module: examplePath("hello") } };
  await using node = await Server.edged(siteWith(flares), { "spin.wasm": spin });
  await Promise.all([get(`${node.url}/spin`, 503), get(`${node.url}/hello`, 200)]);

  const stops: number[] = [];
  const others: number[] = [];
  for (let round = 0; round < 11; round++) {
    const stopped = timed(() => get(`${node.url}/spin`, 503));
    await Bun.sleep(30);
    others.push(await timed(() => get(`${node.url}/hello`, 200)));
    stops.push(await stopped);
  }
  const cpuBefore = node.cpuMs();
  await Bun.sleep(3000);
  return [
    ["Endless loop with a 100 ms budget: 503 after", `${median(stops).toFixed(0)} ms`],
    ["Another flare meanwhile", `${median(others).toFixed(1)} ms`],
    ["CPU in the 3 s afterwards", `${node.cpuMs() - cpuBefore} ms`],
  ];
}

async function waitingInvocations(): Promise<Row[]> {
  using slow = await backend((_, response) => setTimeout(() => response.end("late"), 100));
  const beam = { module: examplePath("beam-fetch"), allowed_fetch_urls: [slow.url] };
  await using node = await Server.edged(siteWith({ beam }));
  const burst = (): Promise<number> =>
    timed(() => Promise.all(Array.from({ length: 200 }, () => get(`${node.url}/beam?url=${slow.url}/`, 200))));
  const [cold, warm] = [await burst(), await burst()];
  return [["200 concurrent fetches from a 100 ms backend", `${cold.toFixed(0)} ms cold, ${warm.toFixed(0)} ms warm`]];
}

function gibibyte(): Readable {
  return Readable.from(Array<Buffer>(GIB / MIB).fill(Buffer.alloc(MIB, 1)), { objectMode: false });
}

async function countBytes(stream: IncomingMessage, slowly: boolean): Promise<number> {
  const start = performance.now();
  let bytes = 0;
  for await (const chunk of stream as AsyncIterable<Buffer>) {
    bytes += chunk.length;
    const aheadMs = (1000 * bytes) / MIB / SLOW_READER_MIB_PER_SECOND - (performance.now() - start);
    if (slowly && aheadMs > 10) await Bun.sleep(aheadMs);
  }
  return bytes;
}

async function largeBody(method: "GET" | "PUT", slowly: boolean): Promise<Row> {
  using origin = await backend(async (incoming, response) => {
    if (incoming.url !== "/large") response.end();
    else if (method === "GET") gibibyte().pipe(response);
    else response.end(String(await countBytes(incoming, slowly)));
  });
  await using node = await Server.edged({ sites: [{ domains: ["*"], origin: origin.url }] });
  const before = node.memoryMb("VmRSS");
  const outgoing = request(`${node.url}/large`, { method });
  if (method === "GET") outgoing.end();
  else gibibyte().pipe(outgoing);
  const [response] = (await once(outgoing, "response")) as [IncomingMessage];
  ensure(method === "GET" ? await countBytes(response, slowly) : Number((await response.toArray()).join("")), GIB);
  const reader = slowly ? `a reader at ${SLOW_READER_MIB_PER_SECOND} MiB/s` : "a fast reader";
  const what = `1 GiB ${method === "GET" ? "download" : "upload"} to ${reader}: extra memory at the peak`;
  return [what, `${(node.memoryMb("VmHWM") - before).toFixed(0)} MB`];
}

export async function limits(): Promise<Row[]> {
  const rows = [...(await endlessLoop()), ...(await waitingInvocations())];
  for (const method of ["GET", "PUT"] as const)
    rows.push(await largeBody(method, false), await largeBody(method, true));
  return rows;
}
