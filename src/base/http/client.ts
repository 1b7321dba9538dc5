import { Buffer } from "node:buffer";
import http from "node:http";
import https from "node:https";
import { isIP } from "node:net";
import { codeOf } from "../errors.ts";
import { keepingEveryLine, withoutSilentReplay } from "../platform/http-quirks.ts";
import { unbracketed } from "./authority.ts";
import type { Body } from "./body.ts";
import { authenticatesConnection, getHeader, type HeaderList } from "./headers.ts";
import { isIdempotent } from "./message.ts";
import { currentMockRouting, isMocked, TARGET_HEADER } from "./mock-routing.ts";

/** Shorter than the keep-alive time of common servers, so that the client is the one to close. */
const IDLE_CONNECTION_MS = 4000;
const MAX_HEADER_BYTES = 64 * 1024;

/** HTTP/1.1 for the calls that guests, policies and commands make. Unlike `fetch`, it adds, decodes and follows nothing. */
export class HttpClient {
  private readonly agents: Record<"http:" | "https:", http.Agent>;

  /** Unless it is `mockable`, its requests never go to the mocks of `edged test`. */
  constructor(
    maxIdlePerHost: number,
    private readonly mockable = true,
  ) {
    const options = { keepAlive: true, maxFreeSockets: maxIdlePerHost, timeout: IDLE_CONNECTION_MS, noDelay: true };
    this.agents = { "http:": new http.Agent(options), "https:": new https.Agent(options) };
  }

  /** Opens a request to the server of `url`. The certificate is checked against that name, whatever `Host` says. */
  request(url: URL, options: http.RequestOptions, pooled = true): http.ClientRequest {
    const given = options.headers ?? {};
    const lines: HeaderList = Array.isArray(given) ? given : Object.entries(given).flat().map(String);
    const routing = this.mockable ? currentMockRouting() : undefined;
    if (routing && isMocked(routing, url.origin, lines)) {
      const headers = [...lines, TARGET_HEADER, url.origin, ...(getHeader(lines, "host") ? [] : ["host", url.host])];
      const { port } = routing;
      return http.request({ ...options, host: "127.0.0.1", port, agent: false, lookup: undefined, headers });
    }
    // A connection that has been signed in would answer the next caller as this one.
    const agent =
      pooled && !authenticatesConnection(lines) && this.agents[url.protocol === "http:" ? "http:" : "https:"];
    const host = unbracketed(url.hostname);
    const common = { host, port: url.port || undefined, agent, maxHeaderSize: MAX_HEADER_BYTES, ...options };
    const outgoing =
      url.protocol === "http:"
        ? http.request(common)
        : https.request({ servername: isIP(host) ? "" : host, ...common });
    return withoutSilentReplay(keepingEveryLine(outgoing));
  }

  /** Settles when the response's headers arrive. */
  send(url: URL, options: http.RequestOptions, body: Body, pooled = true): Promise<http.IncomingMessage> {
    return new Promise((resolve, reject) => {
      const outgoing = this.request(url, options, pooled);
      const upload = body && "stream" in body ? body.stream : undefined;
      let answered = false;
      outgoing.on("response", (incoming) => {
        answered = true;
        resolve(incoming);
      });
      outgoing.on("error", (error) => {
        if (!answered && !upload && isSafeToRetry(outgoing, error)) resolve(this.send(url, options, body, false));
        else reject(error);
      });
      outgoing.on("close", () => reject(new Error("the server closed the connection")));
      if (upload) upload.pipe(outgoing.once("close", () => upload.destroy()));
      else outgoing.end(body);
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

/** Whether the server closed a pooled connection just as it was reused, and sending again can do no harm. */
function isSafeToRetry(request: http.ClientRequest, error: unknown): boolean {
  return (
    isIdempotent(request.method) && request.reusedSocket && ["ECONNRESET", "EPIPE"].includes(String(codeOf(error)))
  );
}
