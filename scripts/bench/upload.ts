/** An upload over a slow round trip, in which HTTP/2's flow control sets the pace. */
import { execFile } from "node:child_process";
import { once } from "node:events";
import { type AddressInfo, connect, createServer, type Socket } from "node:net";
import { promisify } from "node:util";
import { ensure, folderWith, median, type Row, Server, timed } from "./harness.ts";
import { backend } from "./limits.ts";
import { certificate } from "./peers.ts";
import { ROUNDS } from "./race.ts";
import { atMost } from "./targets.ts";

const BYTES = 8_000_000;
const ONE_WAY_MS = 25;
/** What the relay has on its way at once in each direction. It stands in for TCP's own window. */
const IN_FLIGHT_BYTES = 1024 * 1024;

function delay(from: Socket, to: Socket): void {
  let inFlight = 0;
  from.on("error", () => to.destroy()).on("end", () => setTimeout(() => to.end(), ONE_WAY_MS));
  from.on("data", (chunk: Buffer) => {
    inFlight += chunk.length;
    if (inFlight >= IN_FLIGHT_BYTES) from.pause();
    setTimeout(() => to.write(chunk), ONE_WAY_MS);
    setTimeout(() => {
      inFlight -= chunk.length;
      if (inFlight < IN_FLIGHT_BYTES) from.resume();
    }, 2 * ONE_WAY_MS);
  });
}

export async function upload(): Promise<Row[]> {
  using origin = await backend(async (incoming, response) =>
    response.end(`${Buffer.concat(await incoming.toArray()).length}`),
  );
  const site = { domains: ["*"], origin: origin.url, tls: { cert: "site.pem", key: "site.key" } };
  await using node = await Server.edged({ sites: [site] }, certificate(), true);
  await using relay = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: "127.0.0.1", port: Number(new URL(node.secureUrl).port), noDelay: true });
    delay(client, upstream);
    delay(upstream, client);
  }).listen(0, "127.0.0.1");
  await once(relay, "listening");
  const url = `https://127.0.0.1:${(relay.address() as AddressInfo).port}/`;
  const cwd = folderWith({ body: new Uint8Array(BYTES) });
  const send = (version: string): Promise<number> =>
    timed(async () => {
      const options = ["-sSk", "--noproxy", "*", `--http${version}`, "-H", "Expect:", "--data-binary", "@body", url];
      ensure((await promisify(execFile)("curl", options, { cwd })).stdout, `${BYTES}`);
    });
  const rounds = await Array.fromAsync({ length: ROUNDS }, async () => [await send("1.1"), await send("2")] as const);
  const [http1, http2] = [median(rounds.map(([ms]) => ms)), median(rounds.map(([, ms]) => ms))];
  return [
    ["8 MB over a 50 ms round trip", `${http2.toFixed(0)} ms in HTTP/2, ${http1.toFixed(0)} ms in HTTP/1.1`],
    atMost("time of that upload in HTTP/2, beside HTTP/1.1", http2 / http1, 2, "times"),
  ];
}
