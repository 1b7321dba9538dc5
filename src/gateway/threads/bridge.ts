/** Carries messages and streamed bodies between the front thread and one listener Worker. Both ends are alike. */
import { Readable } from "node:stream";
import { type Body, discardBody, discardRest, type StreamBody } from "../../base/http/body.ts";
import { ChunkSource } from "../../base/http/chunk-source.ts";
import { Outbox } from "../../base/outbox.ts";

const CHUNK_BYTES = 256 * 1024;
const BATCH_SIZE = 16;

/** A body as it crosses. A stream gives one chunk for each `pull`. */
export type SentBody = Uint8Array | { stream: number; length: number | undefined } | undefined;

type StreamMessage =
  | { kind: "pull" | "cancel" | "broken"; stream: number }
  | { kind: "data"; stream: number; bytes: Uint8Array; end: boolean };

export class Bridge<Out, In extends { kind: string }> {
  private readonly offered = new Map<number, { body: StreamBody; source: ChunkSource }>();
  private readonly taken = new Map<number, Readable>();
  private readonly outbox = new Outbox<Out | StreamMessage>(BATCH_SIZE, (messages) => this.port.postMessage(messages));
  private lastStream = 0;

  constructor(
    private readonly port: MessagePort,
    receive: (message: In) => void,
  ) {
    port.onmessage = ({ data }: MessageEvent<(In | StreamMessage)[]>) => {
      for (const message of data) {
        if ("stream" in message) this.obey(message);
        else receive(message);
      }
    };
  }

  post(message: Out | StreamMessage): void {
    this.outbox.post(message);
  }

  offer(body: Body): SentBody {
    // A copy of a view, since all the memory behind it would be sent.
    if (!body || !("stream" in body))
      return body && (body.length === body.buffer.byteLength ? body : new Uint8Array(body));
    const stream = ++this.lastStream;
    body.stream.on("error", () => undefined);
    this.offered.set(stream, {
      body,
      source: new ChunkSource(body, () => this.withdraw({ stream, length: undefined })),
    });
    return { stream, length: body.length };
  }

  /** Breaks off an offered body that has not been read to its end. */
  withdraw(sent: SentBody): void {
    if (!sent || !("stream" in sent)) return;
    const entry = this.offered.get(sent.stream);
    if (!entry) return;
    this.offered.delete(sent.stream);
    entry.source.detach();
    if (entry.source.touched) discardRest(entry.body.stream);
    this.post({ kind: "broken", stream: sent.stream });
  }

  take(sent: SentBody): Body {
    if (!sent || !("stream" in sent)) return sent;
    const { stream: id, length } = sent;
    const stream = new Readable({
      read: () => this.post({ kind: "pull", stream: id }),
      destroy: (error, done) => {
        if (this.taken.delete(id)) this.post({ kind: "cancel", stream: id });
        done(error);
      },
    });
    this.taken.set(id, stream);
    return { stream, length };
  }

  /** The other side has gone. */
  close(): void {
    for (const { body } of this.offered.values()) discardBody(body);
    for (const stream of this.taken.values()) stream.destroy();
    this.port.close();
  }

  private obey(message: StreamMessage): void {
    const { stream } = message;
    if (message.kind === "pull") {
      this.offered.get(stream)?.source.read(CHUNK_BYTES, (chunk) => {
        if (chunk.end) this.offered.delete(stream);
        this.post({ kind: "data", stream, ...chunk });
      });
    } else if (message.kind === "cancel") {
      discardBody(this.offered.get(stream)?.body);
      this.offered.delete(stream);
    } else {
      const readable = this.taken.get(stream);
      if (message.kind !== "data" || message.end) this.taken.delete(stream);
      if (message.kind !== "data") return void readable?.destroy();
      readable?.push(message.bytes);
      if (message.end) readable?.push(null);
    }
  }
}
