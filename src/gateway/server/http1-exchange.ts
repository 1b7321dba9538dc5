import { discardBody, type StreamBody } from "../../base/http/body.ts";
import { BodyPump, type BodyTarget } from "../../base/http/body-pump.ts";
import { httpDate } from "../../base/http/date.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import { type EdgeResponse, sendableTrailers, type Trailers, type Upgrade } from "../../base/http/message.ts";
import { fieldLines, lastChunk, responseHead, statusLine, writeChunk } from "../../base/http/v1/encoder.ts";
import type { RequestHead } from "../../base/http/v1/request-parser.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
import { ClientExchange, type Peer } from "./client-exchange.ts";
import type { ServerContext } from "./context.ts";
import { expectsContinue } from "./read-request.ts";

/** What an exchange needs of the connection that it runs on. */
export interface Http1Transport {
  readonly socket: Socket;
  readonly peer: Peer;
  readonly context: ServerContext;
  /** Whether the connection can take another request after the response that is about to be sent. */
  mayPersist(): boolean;
  /** All of the response has been given to the socket. */
  onResponseWritten(): void;
  /** Hands the socket over to another protocol. */
  upgrade(takeOver: Upgrade): void;
}

/** Writes the responses to one HTTP/1.1 request. */
export class Http1Exchange extends ClientExchange implements BodyTarget {
  /** The final response has begun. */
  responding = false;
  /** That response has said that the connection ends with it. */
  closes = false;
  private pump: BodyPump | undefined;
  private streamed: StreamBody | undefined;
  private trailers: Trailers | undefined;
  private chunked = false;

  /** `head` is undefined if the request could not be parsed. */
  constructor(
    private readonly transport: Http1Transport,
    private readonly head: RequestHead | undefined,
  ) {
    super(transport.peer, transport.context, head?.version === "1.0" ? "HTTP/1.0" : "HTTP/1.1", head?.method);
  }

  inform(status: number, headers: HeaderList): void {
    const { socket } = this.transport;
    if (this.responding || this.head?.version !== "1.1" || (status !== 100 && socket.backlog > 0)) return;
    socket.write(responseHead(status, headers));
    socket.flush();
  }

  writeBody(bytes: Uint8Array): boolean {
    const { socket } = this.transport;
    if (this.chunked) writeChunk(socket, bytes);
    else socket.write(bytes);
    socket.flushSoon();
    return socket.backlog === 0;
  }

  endBody(): void {
    this.streamed = undefined;
    if (this.chunked) this.transport.socket.write(lastChunk(sendableTrailers(this.trailers)));
    this.transport.onResponseWritten();
  }

  abortBody(): void {
    const { socket } = this.transport;
    socket.flush();
    // A body that ends with its connection would look complete after an orderly close.
    socket.destroy(undefined, this.streamed !== undefined && this.streamed.length === undefined && !this.chunked);
  }

  onProgress(): void {
    this.pump?.onProgress(this.transport.socket.backlog > 0);
  }

  /** For the connection to call when the response has been sent, or never will be. */
  finish(complete: boolean): void {
    this.pump?.stop();
    this.end(complete);
    discardBody(this.streamed);
  }

  protected respond(response: EdgeResponse): void {
    const { transport, head } = this;
    if (response.upgrade) {
      // RFC 9110 section 7.8.
      if (head && expectsContinue(head.headers)) this.inform(100, []);
      this.responding = true;
      if (!this.context.draining) return void transport.upgrade(response.upgrade);
      discardBody(response.body);
      return void transport.socket.destroy();
    }
    this.responding = true;
    const length = this.lengthOf(response);
    const content = this.contentOf(response);
    const isStream = content !== undefined && "stream" in content;
    this.trailers = response.trailers;
    // Only chunks can be followed by trailers, and HTTP/1.0 has none (RFC 9112 section 6.1).
    this.chunked =
      head?.version === "1.1" && content !== undefined && (length === undefined || this.mayHaveTrailers(response));
    // After a malformed request, where the next one starts is in doubt.
    const code = response.failure?.code;
    this.closes =
      !head?.keepAlive ||
      !transport.mayPersist() ||
      code === "bad-request" ||
      code === "headers-too-large" ||
      (isStream && length === undefined && !this.chunked);
    transport.socket.write(this.headOf(response, length));
    if (isStream) {
      // An event stream may have nothing to say for a long while.
      transport.socket.flushSoon();
      this.streamed = content;
      this.pump = new BodyPump(content, this);
      return;
    }
    if (content && this.chunked) writeChunk(transport.socket, content);
    else if (content) transport.socket.write(content);
    this.endBody();
  }

  /** For a body of known length. Its length is worth more than trailers that neither side has spoken of. */
  private mayHaveTrailers({ trailers, headers, body }: EdgeResponse): boolean {
    if (!trailers) return false;
    if (body instanceof Uint8Array) return sendableTrailers(trailers) !== undefined;
    return (
      getHeader(headers, "trailer") !== undefined || /trailers/i.test(getHeader(this.head?.headers ?? [], "te") ?? "")
    );
  }

  private headOf({ status, headers }: EdgeResponse, length: number | undefined): string {
    let text = statusLine(status) + fieldLines(headers);
    if (this.chunked) text += "transfer-encoding: chunked\r\n";
    else if (length !== undefined) text += `content-length: ${length}\r\n`;
    if (getHeader(headers, "date") === undefined) text += `date: ${httpDate()}\r\n`;
    // RFC 9110 section 15.5.22. Whoever made the response, this is the one upgrade that this hop can carry.
    if (status === 426) text += "connection: upgrade\r\nupgrade: websocket\r\n";
    if (this.closes) return `${text}connection: close\r\n\r\n`;
    return this.head?.version === "1.0" ? `${text}connection: keep-alive\r\n\r\n` : `${text}\r\n`;
  }
}
