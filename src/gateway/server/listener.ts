import { createServer, type IncomingMessage, type Server, type ServerOptions, type ServerResponse } from "node:http";
import type { Duplex } from "node:stream";
import { codeOf, messageOf } from "../../base/errors.ts";
import { discardBody } from "../../base/http/body.ts";
import { EdgeError, type EdgeErrorCode } from "../../base/http/edge-error.ts";
import { getHeader, listMembers } from "../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import { isUnparsedServerOptions, keepingEveryLine } from "../../base/platform/http-quirks.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { bind } from "./bind.ts";
import { dispatch, type RequestHandler, refusal, serverOptions } from "./dispatch.ts";
import { Pipeline } from "./pipeline.ts";
import { readRequest } from "./read-request.ts";
import { encodeHead, writeResponse, writeResponseToSocket } from "./respond.ts";

const IDLE_SWEEP_MS = 20;

const SERVER_OPTIONS: ServerOptions = {
  maxHeaderSize: 32 * 1024,
  headersTimeout: 30_000,
  // An upload may take any time while it moves; whoever reads the body bounds its pauses.
  requestTimeout: 0,
  // Longer than the 60 seconds for which load balancers usually keep a connection.
  keepAliveTimeout: 75_000,
  connectionsCheckingInterval: 5000,
  keepAlive: true,
  keepAliveInitialDelay: 60_000,
  // Any other upgrade, such as h2c, is ignored and the request served as it is.
  shouldUpgradeCallback: ({ method, httpVersion, headers }) =>
    method === "GET" && httpVersion === "1.1" && listMembers(headers.upgrade?.toLowerCase()).includes("websocket"),
  // It is required all the same, but refused in edged's own words.
  requireHostHeader: false,
};

const CLIENT_ERRORS: Record<string, EdgeErrorCode> = {
  HPE_HEADER_OVERFLOW: "headers-too-large",
  ERR_HTTP_REQUEST_TIMEOUT: "request-timeout",
};

/** An HTTP/1.1 listener. It is `node:http` on both runtimes, which alone leaves targets and header lines as sent. */
export class Listener {
  private readonly server: Server;
  private closing = false;

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
    private readonly scheme: EdgeRequest["scheme"],
  ) {
    this.server = keepingEveryLine(createServer(SERVER_OPTIONS));
    // An expectation other than 100-continue is ignored (RFC 9110 section 10.1.1).
    for (const event of ["request", "checkExpectation"]) {
      this.server.on(event, (incoming, outgoing) => this.onRequest(incoming, outgoing));
    }
    this.server.on("checkContinue", (incoming, outgoing) => {
      // The client is asked for its body only if something reads it.
      incoming.once("resume", () => outgoing.headersSent || outgoing.writeContinue());
      this.onRequest(incoming, outgoing);
    });
    this.server.on("upgrade", (incoming, socket, head) => this.onUpgrade(incoming, socket, head));
    this.server.on("connect", (_, socket) => {
      this.answerLast(socket, () => refusal(new EdgeError("bad-request", "edged is not a forward proxy"), log));
    });
    this.server.on("clientError", (error, socket) => this.onClientError(error, socket));
  }

  /** Returns the address that it listens on. `setting` is what the operator would change. */
  listen(address: string, setting: string, sharesPort = false): Promise<string> {
    return bind(this.server, address, setting, this.log, sharesPort);
  }

  /** Serves a connection that another listener has accepted. */
  adopt(socket: Duplex): void {
    this.server.emit("connection", socket);
  }

  /** Stops accepting, and settles when the last connection has ended. */
  async close(): Promise<void> {
    this.closing = true;
    if (!this.server.listening) return;
    const sweep = setInterval(() => this.server.closeIdleConnections(), IDLE_SWEEP_MS);
    await new Promise((resolve) => this.server.close(resolve));
    clearInterval(sweep);
  }

  private onRequest(incoming: IncomingMessage, outgoing: ServerResponse): void {
    const pipeline = Pipeline.of(incoming.socket);
    pipeline.enqueue(outgoing, () => {
      this.serve(incoming, outgoing, false)
        .then((response) => {
          if (pipeline.ended) return discardBody(response.body);
          // After a malformed request, where the next one starts is in doubt.
          const code = response.failure?.code;
          pipeline.ended = this.closing || code === "bad-request" || code === "headers-too-large";
          writeResponse(outgoing, response, pipeline.ended);
        })
        .catch((error) => this.abandon(outgoing, error));
    });
  }

  private onUpgrade(incoming: IncomingMessage, socket: Duplex, head: Uint8Array): void {
    socket.on("error", () => socket.destroy());
    Pipeline.of(incoming.socket).enqueue(undefined, () => {
      this.serve(incoming, socket, true)
        .then((response) => {
          if (socket.destroyed || (this.closing && response.upgrade)) {
            discardBody(response.body);
            socket.destroy();
          } else if (response.upgrade) {
            // RFC 9110 section 7.8.
            const expectations = listMembers(getHeader(incoming.rawHeaders, "expect")?.toLowerCase());
            if (expectations.includes("100-continue")) socket.write(encodeHead(100, []));
            response.upgrade(socket, head);
          } else writeResponseToSocket(socket, response);
        })
        .catch((error) => this.abandon(socket, error));
    });
  }

  private serve(
    incoming: IncomingMessage,
    outgoing: ServerResponse | Duplex,
    websocket: boolean,
  ): Promise<EdgeResponse> {
    return dispatch(() => readRequest(incoming, outgoing, this.scheme, websocket), this.handler, this.log);
  }

  private onClientError(error: Error, socket: Duplex): void {
    const code = String(codeOf(error));
    const isMalformed = code.startsWith("HPE_") && code !== "HPE_INVALID_EOF_STATE";
    const answer = CLIENT_ERRORS[code] ?? (isMalformed ? "bad-request" : undefined);
    if (!answer) socket.destroy();
    else if (isUnparsedServerOptions(error)) this.answerLast(socket, serverOptions);
    else this.answerLast(socket, () => refusal(new EdgeError(answer, messageOf(error)), this.log));
  }

  /** Answers what never became a request, after the responses that are owed, and ends the connection. */
  private answerLast(socket: Duplex, answer: () => EdgeResponse): void {
    if (socket.listenerCount("error") === 0) socket.on("error", () => socket.destroy());
    Pipeline.of(socket).giveUp(() => {
      if (socket.writable) writeResponseToSocket(socket, answer());
      else socket.destroy();
    });
  }

  private abandon(connection: { destroy(): void }, error: unknown): void {
    this.log.throttled("respond", "error", "cannot send a response", { cause: messageOf(error) });
    connection.destroy();
  }
}
