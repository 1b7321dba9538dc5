import { Buffer } from "node:buffer";
import type { IncomingMessage } from "node:http";
import { type WebSocket, WebSocketServer } from "ws";
import { messageOf } from "../../base/errors.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { getHeader, isToken, listMembers } from "../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import type { Frame, RequestHead, SocketEvent } from "../../guests/abi/events.ts";
import type { FlareConnection, FlareRunner } from "../../guests/flares/runner.ts";

const SEND_BUFFER_BYTES = 4 * 1024 * 1024;
/** With this much waiting for the flare, the connection is not read until it has caught up. */
const MAX_WAITING_MESSAGES = 32;
const MAX_WAITING_BYTES = 256 * 1024;
/** How long the peer has to answer a close frame. */
const CLOSE_HANDSHAKE_MS = 2000;
/** Each ping is answered, whether or not the client reads. */
const MAX_CONTROL_FRAMES_PER_SECOND = 100;
const MESSAGE_OVERHEAD_BYTES = 256;
const RECOUNT_MS = 1000;
const Close = { goingAway: 1001, policyViolation: 1008, internalError: 1011, tryAgainLater: 1013 } as const;

/** Answers a WebSocket handshake on behalf of a flare. */
export function acceptSocket(request: EdgeRequest, runner: FlareRunner, head: RequestHead): EdgeResponse {
  const { connections, body_bytes } = runner.flare.grants.limits;
  const headers = handshakeHeaders(request);
  if (!runner.counts.connections.tryAdd(connections)) {
    throw new EdgeError("overloaded", `the flare has ${connections} open connections (limits.connections)`);
  }
  // The place is held until the flare has seen the close event, or until it is clear that no connection will open.
  let hasOpened = false;
  request.client.onEnd(() => hasOpened || runner.counts.connections.add(-1));
  const response: EdgeResponse = {
    status: 101,
    headers: [],
    body: undefined,
    upgrade(socket, early) {
      const server = new WebSocketServer({ noServer: true, clientTracking: false, maxPayload: body_bytes });
      const handshake = { method: "GET", url: request.path, headers, socket } as unknown as IncomingMessage;
      server.on("headers", (lines) => {
        for (let i = 0; i < response.headers.length; i += 2) lines.push(response.headers.slice(i, i + 2).join(": "));
      });
      server.handleUpgrade(handshake, socket, Buffer.from(early), (ws) => {
        hasOpened = true;
        new FlareSocket(ws, runner, head);
      });
    },
  };
  return response;
}

/** RFC 6455 section 4.2.1. A browser that offers subprotocols needs one chosen, so the first is. */
function handshakeHeaders({ headers }: EdgeRequest): Record<string, string | undefined> {
  const key = getHeader(headers, "sec-websocket-key") ?? "";
  if (getHeader(headers, "sec-websocket-version") !== "13") {
    throw new EdgeError("upgrade-required", "the WebSocket handshake is not of version 13");
  }
  const protocols = listMembers(getHeader(headers, "sec-websocket-protocol"));
  if (!/^[+/0-9A-Za-z]{22}==$/.test(key) || !protocols.every(isToken)) {
    throw new EdgeError("bad-request", "the WebSocket handshake has a malformed key or subprotocol");
  }
  return {
    upgrade: "websocket",
    "sec-websocket-key": key,
    "sec-websocket-version": "13",
    "sec-websocket-protocol": protocols[0],
  };
}

type Waiting = Pick<SocketEvent, "kind" | "message" | "code">;

/** One connection. Its events reach the flare one at a time and in order, and `close` is always the last. */
class FlareSocket implements FlareConnection {
  private readonly id = crypto.randomUUID();
  private readonly waiting: Waiting[] = [];
  private readonly finished = Promise.withResolvers<void>();
  private waitingBytes = 0;
  /** What this connection counts toward all that its flare may hold. */
  private heldBytes = 0;
  private recountTimer: ReturnType<typeof setTimeout> | undefined;
  private paused = false;
  private controlFrames = { second: 0, count: 0 };
  private closeTimer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly socket: WebSocket,
    private readonly runner: FlareRunner,
    private readonly head: RequestHead,
  ) {
    runner.connections.add(this);
    socket.on("message", (data: Buffer, binary) => this.receive({ data: new Uint8Array(data), binary }));
    socket.on("ping", () => this.countControlFrame()).on("pong", () => this.countControlFrame());
    socket.on("close", (code) => {
      clearTimeout(this.closeTimer);
      this.enqueue({ kind: "close", message: undefined, code });
    });
    socket.on("error", (error) => runner.log.throttled("socket", "warn", `a WebSocket failed: ${error.message}`));
    this.enqueue({ kind: "open", message: undefined, code: 0 });
  }

  goAway(): Promise<void> {
    this.close(Close.goingAway);
    return this.finished.promise;
  }

  private receive(message: Frame): void {
    if (this.closeTimer) return;
    this.waitingBytes += message.data.length;
    this.enqueue({ kind: "message", message, code: 0 });
    this.setPaused(this.waiting.length > MAX_WAITING_MESSAGES || this.waitingBytes > MAX_WAITING_BYTES);
    if (this.paused) this.recount();
  }

  /** When the flare holds too much, the connections that are behind in either direction are dropped. */
  private recount(): void {
    const { socket } = this;
    const unread = this.paused ? this.waitingBytes + this.waiting.length * MESSAGE_OVERHEAD_BYTES : 0;
    const held = socket.readyState === socket.CLOSED ? 0 : socket.bufferedAmount + unread;
    if (held === 0 && this.heldBytes === 0) return;
    const fits = this.runner.countBuffered(held - this.heldBytes);
    const hasGrown = held > this.heldBytes;
    this.heldBytes = held;
    // Nothing tells of a buffer that drains.
    this.recountTimer ??= setTimeout(() => {
      this.recountTimer = undefined;
      this.recount();
    }, RECOUNT_MS);
    if (fits || !hasGrown || this.closeTimer) return;
    this.runner.log.throttled(
      "overloaded",
      "warn",
      "a WebSocket was closed: the flare holds as many messages as it may",
    );
    this.close(Close.tryAgainLater);
  }

  private countControlFrame(): void {
    const second = Math.floor(performance.now() / 1000);
    if (second !== this.controlFrames.second) this.controlFrames = { second, count: 0 };
    if (
      ++this.controlFrames.count <= MAX_CONTROL_FRAMES_PER_SECOND &&
      this.socket.bufferedAmount < 2 * SEND_BUFFER_BYTES + this.runner.flare.grants.limits.body_bytes
    )
      return;
    this.close(Close.policyViolation, "too many pings");
    this.socket.terminate();
  }

  private enqueue(event: Waiting): void {
    if (this.waiting.push(event) === 1) void this.deliverAll();
  }

  private async deliverAll(): Promise<void> {
    for (let event = this.waiting[0]; event; event = this.waiting[0]) {
      await this.deliver(event);
      this.waiting.shift();
      this.waitingBytes -= event.message?.data.length ?? 0;
      if (event.kind !== "close") continue;
      this.runner.connections.delete(this);
      this.runner.counts.connections.add(-1);
      this.finished.resolve();
    }
    this.setPaused(false);
  }

  private async deliver(event: Waiting): Promise<void> {
    const { socket } = this;
    const room = socket.readyState === socket.OPEN ? Math.max(0, SEND_BUFFER_BYTES - socket.bufferedAmount) : 0;
    try {
      const { frames, close } = await this.runner.run({ ...this.head, ...event, connection: this.id, room });
      if (socket.readyState === socket.OPEN) for (const { data, binary } of frames) socket.send(data, { binary });
      if (close !== undefined) this.close(close);
      this.recount();
    } catch (error) {
      const code = error instanceof EdgeError ? error.code : "internal";
      this.runner.log.throttled(code, "error", messageOf(error), {
        error: code,
        event: event.kind,
        request_id: this.head.id,
      });
      this.close(Close.internalError, code);
    }
  }

  private close(code: number, reason = ""): void {
    if (this.closeTimer || this.socket.readyState === this.socket.CLOSED) return;
    // Once this side has closed, the flare wants no more messages. The first is being delivered.
    this.waiting.length = Math.min(this.waiting.length, 1);
    this.waitingBytes = this.waiting[0]?.message?.data.length ?? 0;
    this.closeTimer = setTimeout(() => this.socket.terminate(), CLOSE_HANDSHAKE_MS);
    this.setPaused(false);
    this.socket.close(code, reason);
  }

  private setPaused(paused: boolean): void {
    if (paused === this.paused) return;
    this.paused = paused;
    if (paused) this.socket.pause();
    else this.socket.resume();
  }
}
