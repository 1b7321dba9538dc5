/** The client's side of a request, as far as it is the same in HTTP/1.1 and HTTP/2. */
import { codeOf, messageOf } from "../../base/errors.ts";
import { type Body, bodyLength, discardBody } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import type { HeaderList } from "../../base/http/headers.ts";
import {
  type Client,
  type ClientConnection,
  type ConnectionDetails,
  type EdgeRequest,
  type EdgeResponse,
  failureResponse,
  hasNoBody,
} from "../../base/http/message.ts";
import type { ProxyHeader } from "../../base/http/proxy-protocol.ts";
import type { Endpoint, Socket } from "../../base/platform/sockets/socket.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { ServerContext } from "./context.ts";

/** Who is at the other end of a connection: the socket's peer, or the client that a PROXY header has named. */
export class Peer implements ClientConnection {
  /** Asked at once, since a request may be logged after its socket has closed. */
  private readonly remote: Endpoint;
  private local: Endpoint | undefined;
  private listeners: (() => void)[] | undefined;

  constructor(
    private readonly socket: Socket,
    announced: ProxyHeader["endpoints"],
  ) {
    this.remote = announced?.remote ?? socket.remote;
    this.local = announced?.local;
  }

  get address(): string {
    return this.remote.address;
  }

  details(protocol: string): ConnectionDetails {
    this.local ??= this.socket.local;
    return { protocol, port: this.remote.port, localAddress: this.local.address, localPort: this.local.port };
  }

  onClose(listener: () => void): void {
    if (this.socket.closed) queueMicrotask(listener);
    else this.listeners = [...(this.listeners ?? []), listener];
  }

  /** For the connection to call when its socket has closed. */
  closed(error: Error | undefined, log: Logger): void {
    for (const listener of this.listeners?.splice(0) ?? []) listener();
    // An error of the network has a code, and is no news.
    if (error && codeOf(error) === undefined) logSendFailure(error, log);
  }
}

export abstract class ClientExchange implements Client {
  /** What the client sent never became a request. */
  wasRefused = false;
  private readonly isHeadRequest: boolean;
  private listeners: ((complete: boolean) => void)[] | undefined;
  private complete: boolean | undefined;

  constructor(
    readonly connection: Peer,
    protected readonly context: ServerContext,
    private readonly protocol: string,
    method: string | undefined,
  ) {
    this.isHeadRequest = method === "HEAD";
  }

  abstract inform(status: number, headers: HeaderList): void;
  protected abstract respond(response: EdgeResponse): void;
  /** Ends the exchange so that the client cannot take what it has got for a whole response. */
  abstract abortBody(): void;

  get address(): string {
    return this.connection.address;
  }

  get details(): ConnectionDetails {
    return this.connection.details(this.protocol);
  }

  protected get ended(): boolean {
    return this.complete !== undefined;
  }

  onEnd(listener: (complete: boolean) => void): void {
    if (this.complete !== undefined) listener(this.complete);
    else if (this.listeners) this.listeners.push(listener);
    else this.listeners = [listener];
  }

  serve(request: EdgeRequest): void {
    // `OPTIONS *` is a ping of the server as a whole (RFC 9110 section 9.3.7).
    const response =
      request.path === "*"
        ? Promise.resolve({ status: 200, headers: [], body: undefined })
        : this.context.handler(request);
    response.then(
      (ready) => this.send(ready),
      (error) => this.refuse(error),
    );
  }

  /** Answers what never became a request. */
  refuse(error: unknown): void {
    this.wasRefused = true;
    const response = failureResponse(error);
    const { code, message } = response.failure as EdgeError;
    this.context.log.throttled(code, error instanceof EdgeError ? "info" : "error", message, {
      error: code,
      client: this.address,
    });
    this.send(response);
  }

  protected end(complete: boolean): void {
    if (this.complete !== undefined) return;
    this.complete = complete;
    if (this.listeners) for (const listener of this.listeners) listener(complete);
  }

  /** What `Content-Length` says, if anything. HEAD answered with nothing says nothing of what GET would get. */
  protected lengthOf({ status, body }: EdgeResponse): number | undefined {
    const length = bodyLength(body);
    const isUnknown = this.isHeadRequest && length === 0 && !(body && "stream" in body);
    return isUnknown || hasNoBody(status) ? undefined : length;
  }

  /** The body to send. One that the status or the method rules out is released. */
  protected contentOf({ status, body }: EdgeResponse): Body {
    if (!this.isHeadRequest && !hasNoBody(status)) return body;
    discardBody(body);
    return undefined;
  }

  private send(response: EdgeResponse): void {
    if (this.ended) return void discardBody(response.body);
    try {
      this.respond(response);
    } catch (error) {
      logSendFailure(error, this.context.log);
      discardBody(response.body);
      this.abortBody();
    }
  }
}

function logSendFailure(error: unknown, log: Logger): void {
  log.throttled("respond", "error", "cannot send a response", { cause: messageOf(error) });
}
