import { Buffer } from "node:buffer";
import { Readable } from "node:stream";
import { setTimeout as sleep } from "node:timers/promises";
import { UsageError } from "../../../base/errors.ts";
import { type Body, discardBody } from "../../../base/http/body.ts";
import {
  areWellFormed,
  asPairs,
  endToEndHeaders,
  getHeader,
  isToken,
  withLowerCaseNames,
} from "../../../base/http/headers.ts";
import type { Client } from "../../../base/http/message.ts";
import { Recorder } from "../../../gateway/recorder.ts";
import type { AdminServices, Handlers } from "../services.ts";

const MAX_BODY_BYTES = 64 * 1024;
/** An event stream never ends, so its start has to do. */
const BODY_WAIT_MS = 5000;

async function startOf(body: Body): Promise<string> {
  const chunks: Uint8Array[] = body instanceof Uint8Array ? [body] : [];
  if (body && "stream" in body) {
    const timer = setTimeout(() => discardBody(body), BODY_WAIT_MS);
    let bytes = 0;
    await new Promise((resolve) => {
      body.stream
        .on("error", resolve)
        .on("close", resolve)
        .on("end", resolve)
        .on("data", (chunk: Uint8Array) => {
          chunks.push(chunk);
          bytes += chunk.length;
          if (bytes >= MAX_BODY_BYTES) discardBody(body);
        });
    });
    clearTimeout(timer);
  }
  return Buffer.concat(chunks).toString("utf8", 0, MAX_BODY_BYTES);
}

export function tryHandlers({ recorders, gateways }: AdminServices): Handlers<"tryRequest"> {
  return {
    async tryRequest({ method, url: text, headers: pairs, body: content }) {
      const url = URL.parse(text);
      const headers = pairs.flat();
      if (!url || !/^https?:$/.test(url.protocol)) throw new UsageError("the URL must start with http:// or https://");
      if (!isToken(method) || method === "CONNECT") throw new UsageError("the method must be one such as GET");
      if (!areWellFormed(headers)) throw new UsageError("a header has a name or value that HTTP forbids");
      const [id, recorder, bytes] = [crypto.randomUUID(), new Recorder(), Buffer.from(content)];
      const ended = Promise.withResolvers<boolean>();
      const client: Client = {
        address: "127.0.0.1",
        connection: { onClose: (listener) => void ended.promise.then(listener) },
        inform: () => undefined,
        details: { protocol: "HTTP/1.1", port: 0, localAddress: "127.0.0.1", localPort: 0 },
        onEnd: (listener) => void ended.promise.then(listener),
      };
      const startedAt = performance.now();
      recorders.set(id, recorder);
      try {
        const response = await gateways.main.handle({
          ...{ id, method, client, path: url.pathname, query: url.search, websocket: false },
          scheme: url.protocol === "https:" ? "https" : "http",
          authority: getHeader(headers, "host") ?? url.host,
          headers: [...endToEndHeaders(headers), ...(bytes.length > 0 ? ["content-length", `${bytes.length}`] : [])],
          body:
            bytes.length > 0
              ? { stream: Readable.from([bytes], { objectMode: false }), length: bytes.length }
              : undefined,
        });
        const ms = performance.now() - startedAt;
        const shown = {
          line: `${response.status}`,
          headers: asPairs(withLowerCaseNames(response.headers)),
          body: await startOf(response.body),
        };
        // A guest's last lines travel beside its answer, and may be a turn behind it.
        await sleep(1);
        return { ...recorder.trace, response: shown, ms };
      } finally {
        ended.resolve(true);
        recorders.delete(id);
      }
    },
  };
}
