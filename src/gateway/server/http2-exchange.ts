import { discardBody, type StreamBody } from "../../base/http/body.ts";
import { BodyPump, type BodyTarget } from "../../base/http/body-pump.ts";
import { httpDate } from "../../base/http/date.ts";
import { getHeader, type HeaderList } from "../../base/http/headers.ts";
import { type EdgeResponse, sendableTrailers, type Trailers } from "../../base/http/message.ts";
import { ErrorCode } from "../../base/http/v2/frames.ts";
import { encodeField, encodeFields } from "../../base/http/v2/hpack.ts";
import type { Http2Stream, StreamListener } from "../../base/http/v2/stream.ts";
import type { Socket } from "../../base/platform/sockets/socket.ts";
import { Timeout } from "../../base/timeout.ts";
import { ClientExchange, type Peer } from "./client-exchange.ts";
import { type ServerContext, STALLED_READER_MS } from "./context.ts";

const ANSWERED_UPLOAD_MS = 1000;

/** Writes the responses to one HTTP/2 request. */
export class Http2Exchange extends ClientExchange implements BodyTarget, StreamListener {
  private responding = false;
  private pump: BodyPump | undefined;
  private streamed: StreamBody | undefined;
  private trailers: Trailers | undefined;
  private stall: Timeout | undefined;

  constructor(
    private readonly stream: Http2Stream,
    private readonly socket: Socket,
    peer: Peer,
    context: ServerContext,
    method: string | undefined,
  ) {
    super(peer, context, "HTTP/2.0", method);
    stream.listener = this;
  }

  inform(status: number, headers: HeaderList): void {
    if (this.responding || (status !== 100 && this.socket.backlog > 0)) return;
    this.stream.sendHead(encodeField(":status", `${status}`) + encodeFields(headers), false);
  }

  writeBody(bytes: Uint8Array): boolean {
    return this.stream.write(bytes);
  }

  endBody(last?: Uint8Array): void {
    this.streamed = undefined;
    this.stream.end(last, sendableTrailers(this.trailers));
    this.afterWriting();
  }

  abortBody(): void {
    this.stream.reset(ErrorCode.internal);
  }

  onProgress(): void {
    if (this.stall || this.stream.localEnded) this.afterWriting();
    else this.pump?.onProgress(this.stream.blocked);
  }

  onClose(): void {
    this.stall?.clear();
    this.pump?.stop();
    this.end(this.stream.localEnded);
    discardBody(this.streamed);
  }

  onTimeout(): void {
    this.stream.reset(ErrorCode.cancel);
  }

  protected respond(response: EdgeResponse): void {
    const { status, headers } = response;
    const length = this.lengthOf(response);
    const content = this.contentOf(response);
    let block = encodeField(":status", `${status}`) + encodeFields(headers);
    if (length !== undefined) block += encodeField("content-length", `${length}`);
    if (getHeader(headers, "date") === undefined) block += encodeField("date", httpDate());
    this.responding = true;
    this.trailers = response.trailers;
    const isWhole = content === undefined || !("stream" in content);
    const hasMore = content !== undefined || (response.body === undefined && this.trailers !== undefined);
    this.stream.sendHead(block, !hasMore);
    if (!hasMore) this.afterWriting();
    else if (isWhole) this.endBody(content);
    else {
      this.streamed = content;
      this.pump = new BodyPump(content, this);
    }
  }

  /** Called once all of the response has been given to the stream, and whenever more of it has left. */
  private afterWriting(): void {
    const { stream } = this;
    if (stream.closed) return;
    if (stream.localEnded) {
      stream.listener = new AnsweredUpload(stream);
      this.onClose();
      stream.discardRest();
    } else {
      this.stall ??= new Timeout(this);
      this.stall.set(STALLED_READER_MS);
    }
  }
}

/**
 * A stream whose client is still sending although it has its whole response. A reset tells it to stop (RFC 9113 section
 * 8.1), but curl 7.88 drops a response that a reset follows at once. So the client first gets time to stop by itself.
 */
class AnsweredUpload implements StreamListener {
  private readonly timeout = new Timeout(this);

  constructor(private readonly stream: Http2Stream) {
    this.timeout.set(ANSWERED_UPLOAD_MS);
  }

  onProgress(): void {}

  onClose(): void {
    this.timeout.clear();
  }

  onTimeout(): void {
    this.stream.reset(ErrorCode.none);
  }
}
