/** Carries out one step of a scenario over a real connection. */
import { Buffer } from "node:buffer";
import { once } from "node:events";
import type { IncomingMessage } from "node:http";
import { setTimeout as sleep } from "node:timers/promises";
import { WebSocket } from "ws";
import { HttpClient, readResponse } from "../../base/http/client.ts";
import {
  asPairs,
  getHeader,
  type HeaderList,
  isHostOwned,
  omitHeaders,
  withLowerCaseNames,
} from "../../base/http/headers.ts";
import { type Answer, difference } from "./compare.ts";
import type { Step } from "./scenario.ts";

const MAX_BODY_BYTES = 64 * 1024 * 1024;
const REQUEST_MS = 60_000;
const FRAME_MS = 5000;

const client = new HttpClient(1, false);

async function answerOf(incoming: IncomingMessage, hasBody = true): Promise<Answer> {
  const body = hasBody
    ? await readResponse(incoming, MAX_BODY_BYTES, () => new Error(`the body is over ${MAX_BODY_BYTES} bytes`))
    : "";
  return {
    status: incoming.statusCode ?? 0,
    headers: asPairs(withLowerCaseNames(incoming.rawHeaders)),
    body: body.toString(),
  };
}

export async function sendRequest(
  node: URL,
  { method, path, body }: NonNullable<Step["request"]>,
  lines: HeaderList,
): Promise<Answer> {
  const content = body === undefined ? undefined : Buffer.from(body);
  const headers = [...omitHeaders(lines, isHostOwned), ...(content ? ["content-length", `${content.length}`] : [])];
  const options = {
    method: method ?? (content ? "POST" : "GET"),
    path,
    headers,
    signal: AbortSignal.timeout(REQUEST_MS),
  };
  return answerOf(await client.send(node, options, content, false));
}

/** Adds what differs in the exchange to `differences`, and returns the answer to the handshake. */
export async function converse(
  node: URL,
  { path, exchange }: NonNullable<Step["websocket"]>,
  lines: HeaderList,
  differences: string[],
): Promise<Answer> {
  const offered = getHeader(lines, "sec-websocket-protocol")?.split(/\s*,\s*/) ?? [];
  const socket = new WebSocket(`ws://${node.host}${path}`, offered, {
    headers: Object.fromEntries(asPairs(lines)),
    handshakeTimeout: REQUEST_MS,
  });
  const events: object[] = [];
  socket.on("message", (data: Buffer, binary) =>
    events.push(binary ? { receive_base64: data.toString("base64") } : { receive: data.toString() }),
  );
  socket.on("close", (closed) => events.push({ closed }));
  try {
    const answer = await new Promise<Answer>((resolve, reject) => {
      socket.on("error", reject).on("unexpected-response", (_, incoming) => resolve(answerOf(incoming)));
      socket.on("upgrade", (incoming) => socket.once("open", () => resolve(answerOf(incoming, false))));
    });
    if (answer.status !== 101 && exchange.length > 0)
      differences.push(difference("the handshake's status", 101, answer.status));
    for (const [index, entry] of answer.status === 101 ? exchange.entries() : []) {
      if (entry.close !== undefined) socket.close(entry.close);
      else if ((entry.send ?? entry.send_base64) !== undefined)
        socket.send(entry.send ?? Buffer.from(entry.send_base64 ?? "", "base64"));
      else {
        for (const giveUpAt = Date.now() + FRAME_MS; events.length === 0 && Date.now() < giveUpAt; ) await sleep(2);
        const event = events.shift();
        if (JSON.stringify(event) === JSON.stringify(entry)) continue;
        differences.push(difference(`exchange[${index}]`, entry, event));
        break;
      }
    }
    if (socket.readyState === socket.OPEN) socket.close(1000);
    if (socket.readyState === socket.CLOSING) await Promise.race([once(socket, "close"), sleep(FRAME_MS)]);
    return answer;
  } finally {
    socket.terminate();
  }
}
