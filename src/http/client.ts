import { Buffer } from "node:buffer";
import http from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { codeOf } from "../errors.ts";
import { withoutSilentReplay } from "../platform/http-quirks.ts";
import { unbracketed } from "./host.ts";

/** Shorter than the keep-alive time of common servers, so that the client is the one to close. */
const IDLE_CONNECTION_MS = 4000;
const MAX_HEADER_BYTES = 64 * 1024;

/** A pool of HTTP/1.1 connections. Unlike `fetch`, it adds, decodes and follows nothing. */
export class HttpClient {
  private readonly agents: Record<"http:" | "https:", http.Agent>;

  constructor(maxIdlePerHost: number) {
    const options = { keepAlive: true, maxFreeSockets: maxIdlePerHost, timeout: IDLE_CONNECTION_MS, noDelay: true };
    this.agents = { "http:": new http.Agent(options), "https:": new https.Agent(options) };
  }

  /** Opens a request to the server of `url`. The certificate is checked against that name, whatever `Host` says. */
  request(url: URL, options: http.RequestOptions, pooled = true): http.ClientRequest {
    const agent = pooled && this.agents[url.protocol === "http:" ? "http:" : "https:"];
    const host = unbracketed(url.hostname);
    const common = { host, port: url.port || undefined, agent, maxHeaderSize: MAX_HEADER_BYTES, ...options };
    return withoutSilentReplay(
      url.protocol === "http:"
        ? http.request(common)
        : https.request({ servername: isIP(host) ? "" : host, ...common }),
    );
  }

  /** For a body that is at hand. Settles when the response's headers arrive. */
  send(
    url: URL,
    options: http.RequestOptions,
    body: Uint8Array | undefined,
    pooled = true,
  ): Promise<http.IncomingMessage> {
    return new Promise((resolve, reject) => {
      const outgoing = this.request(url, options, pooled);
      let answered = false;
      outgoing.on("response", (incoming) => {
        answered = true;
        resolve(incoming);
      });
      outgoing.on("error", (error) => {
        if (!answered && isSafeToRetry(outgoing, error)) resolve(this.send(url, options, body, false));
        else reject(error);
      });
      outgoing.on("close", () => reject(new Error("the server closed the connection")));
      outgoing.end(body);
    });
  }

  close(): void {
    for (const agent of Object.values(this.agents)) agent.destroy();
  }
}

export async function readResponse(
  incoming: http.IncomingMessage,
  maxBytes: number,
  tooLarge: () => Error,
): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let length = 0;
  for await (const chunk of incoming as AsyncIterable<Buffer>) {
    length += chunk.length;
    if (length > maxBytes) throw tooLarge();
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Whether the server closed a pooled connection just as it was reused, and sending again on a new one can do no harm. */
export function isSafeToRetry(request: http.ClientRequest, error: unknown): boolean {
  const idempotent = ["GET", "HEAD", "OPTIONS", "PUT", "DELETE"].includes(request.method);
  return idempotent && request.reusedSocket && ["ECONNRESET", "EPIPE"].includes(String(codeOf(error)));
}
