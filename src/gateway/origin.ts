import type { ClientRequest, IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import { type Duplex, Readable } from "node:stream";
import type { SiteConfig } from "../config/load.ts";
import { messageOf } from "../errors.ts";
import { HttpClient, isSafeToRetry } from "../http/client.ts";
import { EdgeError } from "../http/edge-error.ts";
import { endToEndHeaders, getHeader, type HeaderList, omitHeaders } from "../http/headers.ts";
import { bodyLength, type EdgeRequest, type EdgeResponse } from "../http/message.ts";
import { encodeHead } from "./respond.ts";

const MAX_IDLE_CONNECTIONS = 256;
const UPGRADE_HEADERS = ["connection", "upgrade", "upgrade", "websocket"];

export interface Origin {
  url: URL;
  preserveHost: boolean;
  timeouts: SiteConfig["origin_timeouts"];
}

/** The streaming reverse proxy. Its connections outlive any one configuration. */
export class OriginProxy {
  private readonly client = new HttpClient(MAX_IDLE_CONNECTIONS);
  private readonly tunnels = new Set<Duplex>();

  /** `headers` are the end-to-end ones to send. Settles when the origin's headers arrive. */
  forward(request: EdgeRequest, headers: HeaderList, origin: Origin): Promise<EdgeResponse> {
    return new Promise((resolve, reject) => {
      const outgoing = this.client.request(origin.url, {
        method: request.method,
        path: request.path + request.query,
        headers: outgoingHeaders(request, headers, origin),
      });
      let settled = false;
      const settle = (): void => {
        settled = true;
        stopTimers();
      };
      const fail = (error: unknown): void => {
        if (settled) return;
        settle();
        outgoing.destroy();
        if (request.body === undefined && isSafeToRetry(outgoing, error))
          resolve(this.forward(request, headers, origin));
        else if (error instanceof EdgeError) reject(error);
        else reject(new EdgeError("origin-unreachable", `${origin.url.origin}: ${messageOf(error)}`));
      };
      const stopTimers = watchTimeouts(outgoing, origin, fail);

      outgoing.on("error", fail);
      outgoing.on("close", () => fail(new Error("it closed the connection without a response")));
      outgoing.on("response", (incoming) => {
        if ((incoming.statusCode ?? 0) < 200) return fail(new Error(`it answered ${incoming.statusCode}`));
        settle();
        resolve(streamedResponse(request, incoming));
      });
      if (request.websocket) {
        outgoing.on("upgrade", (incoming, socket, head) => {
          settle();
          resolve(this.tunnelResponse(incoming, socket, head, origin));
        });
      }
      request.client.onAbort(() => {
        fail(new EdgeError("client-closed", "the client left before the origin answered"));
        outgoing.destroy();
      });
      sendBody(request, outgoing);
    });
  }

  /** Tunnels carry bytes, not frames, so they end with no close frame. */
  closeTunnels(): void {
    for (const socket of this.tunnels) socket.destroy();
  }

  close(): void {
    this.client.close();
  }

  private tunnelResponse(incoming: IncomingMessage, upstream: Socket, early: Uint8Array, origin: Origin): EdgeResponse {
    this.tunnels.add(upstream);
    upstream.on("error", () => upstream.destroy());
    upstream.on("close", () => this.tunnels.delete(upstream));
    upstream.setTimeout(origin.timeouts.idle_ms, () => upstream.destroy());
    const response: EdgeResponse = {
      status: 101,
      headers: endToEndHeaders(incoming.rawHeaders),
      body: { stream: upstream, length: undefined },
      upgrade(downstream, head) {
        if (upstream.destroyed) return void downstream.destroy();
        downstream.write(encodeHead(101, [...UPGRADE_HEADERS, ...response.headers]));
        if (early.length > 0) downstream.write(early);
        if (head.length > 0) upstream.write(head);
        // What is still on its way, such as a close frame, goes out before the other side is closed.
        upstream.on("close", () => downstream.end(() => downstream.destroy()));
        downstream.on("close", () => upstream.destroySoon());
        upstream.pipe(downstream).pipe(upstream);
      },
    };
    return response;
  }
}

function outgoingHeaders(request: EdgeRequest, headers: HeaderList, origin: Origin): HeaderList {
  const host = (origin.preserveHost && request.authority) || origin.url.host;
  // The listener has already answered Expect.
  const all = ["host", host, ...omitHeaders(headers, (name) => name === "expect")];
  const length = bodyLength(request.body);
  if (request.websocket) all.push(...UPGRADE_HEADERS);
  else if (length === undefined) all.push("transfer-encoding", "chunked");
  else if (length > 0 || !["GET", "HEAD", "OPTIONS", "DELETE"].includes(request.method)) {
    all.push("content-length", String(length));
  }
  return all;
}

function sendBody({ body }: EdgeRequest, outgoing: ClientRequest): void {
  if (body === undefined || !("stream" in body)) {
    outgoing.end(body);
    return;
  }
  body.stream.pipe(outgoing);
  // A client that is still sending would never read the response.
  outgoing.once("close", () => body.stream.unpipe(outgoing).resume());
}

/** Returns a function that stops the timers that precede the response. The idle one runs on. */
function watchTimeouts(outgoing: ClientRequest, origin: Origin, fail: (error: EdgeError) => void): () => void {
  const exceeded = (setting: keyof Origin["timeouts"]) => (): void => {
    const cause = `${origin.url.origin} exceeded origin_timeouts.${setting} (${origin.timeouts[setting]} ms)`;
    fail(new EdgeError("origin-timeout", cause));
    outgoing.destroy();
  };
  let connecting: ReturnType<typeof setTimeout> | undefined;
  let waiting: ReturnType<typeof setTimeout> | undefined;
  let stopped = false;
  outgoing.setTimeout(origin.timeouts.idle_ms);
  outgoing.once("socket", (socket) => {
    if (stopped) return;
    // Until the socket connects, the pool's own time-out is the one that is set.
    outgoing.on("timeout", () => socket.connecting || exceeded("idle_ms")());
    if (outgoing.reusedSocket) return;
    connecting = setTimeout(exceeded("connect_ms"), origin.timeouts.connect_ms);
    socket.once(origin.url.protocol === "https:" ? "secureConnect" : "connect", () => clearTimeout(connecting));
  });
  outgoing.once("finish", () => {
    if (!stopped) waiting = setTimeout(exceeded("response_ms"), origin.timeouts.response_ms);
  });
  return () => {
    stopped = true;
    clearTimeout(connecting);
    clearTimeout(waiting);
  };
}

function streamedResponse({ method }: EdgeRequest, incoming: IncomingMessage): EdgeResponse {
  const status = incoming.statusCode as number;
  const declared = getHeader(incoming.rawHeaders, "content-length");
  const length = declared === undefined ? undefined : Number(declared);
  const headers = endToEndHeaders(incoming.rawHeaders);
  if (method !== "HEAD" && status !== 204 && status !== 304)
    return { status, headers, body: { stream: incoming, length } };
  // Reading to the end, where discarding would cut it, returns the connection to the pool.
  incoming.resume();
  return { status, headers, body: { stream: Readable.from([]), length } };
}
