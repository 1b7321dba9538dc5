import { messageOf } from "../../base/errors.ts";
import type { Cancel, Pipe, Scheduler } from "./environment.ts";
import {
  type Answer,
  checked,
  decodeMessage,
  encodeMessage,
  type Frame,
  frameSchema,
  MAX_FRAME_BYTES,
  NOTICES,
  type Notice,
  type NoticeType,
  PROTOCOL_VERSION,
  type Question,
  REQUESTS,
  Refusal,
  type RequestType,
  refusalSchema,
} from "./protocol.ts";

const REQUEST_TIMEOUT_MS = 10_000;
/** Requests under way in each direction. */
const MAX_REQUESTS = 256;
/** With more than this unsent, requests are refused: further answers would get the link cut. */
const MAX_BACKLOG_BYTES = MAX_FRAME_BYTES;
/** Their bodies carry the sender's protocol version, which is checked before anything else in them. */
const GREETINGS: readonly string[] = ["hello", "join"];

export type RequestHandlers = {
  [Type in RequestType]?: (question: Question<Type>) => Answer<Type> | Promise<Answer<Type>>;
};
export type NoticeHandlers = { [Type in NoticeType]?: (notice: Notice<Type>) => void };

interface Waiting {
  resolve(body: unknown): void;
  reject(error: Error): void;
  cancel: Cancel;
}

/** Requests and notices over a pipe. Nothing reaches a handler or a caller unchecked. */
export class Channel {
  requests: RequestHandlers = {};
  notices: NoticeHandlers = {};
  /** Gets the reason when the peer broke the protocol. */
  onClose: (fault: string | undefined) => void = () => undefined;
  /** When the peer last sent anything. */
  heardAt: number;
  closed = false;
  private readonly waiting = new Map<number, Waiting>();
  private lastId = 0;
  private serving = 0;

  constructor(
    readonly pipe: Pipe,
    private readonly scheduler: Scheduler,
  ) {
    this.heardAt = scheduler.steadyMs();
    pipe.listen(
      (frame) => this.receive(frame),
      () => this.close(),
      // Heartbeats wait behind a large frame, which is no silence.
      () => {
        this.heardAt = scheduler.steadyMs();
      },
    );
  }

  async ask<Type extends RequestType>(type: Type, question: Question<Type>): Promise<Answer<Type>> {
    if (this.closed || this.waiting.size >= MAX_REQUESTS) throw new Error("the connection is closed or busy");
    const id = ++this.lastId;
    const body = await new Promise((resolve, reject) => {
      const cancel = this.scheduler.after(REQUEST_TIMEOUT_MS, () => this.take(id)?.reject(new Error("it timed out")));
      this.waiting.set(id, { resolve, reject, cancel });
      this.send({ kind: "request", id, type, body: question });
    });
    checkVersion(type, body);
    return checked(REQUESTS[type][1], body);
  }

  tell<Type extends NoticeType>(type: Type, notice: Notice<Type>): void {
    this.send({ kind: "notice", id: 0, type, body: notice });
  }

  close(fault?: string): void {
    if (this.closed) return;
    this.closed = true;
    this.pipe.close();
    for (const id of this.waiting.keys()) this.take(id)?.reject(new Error(fault ?? "the connection was closed"));
    this.onClose(fault);
  }

  private send(frame: Frame): void {
    if (this.closed) return;
    const body = GREETINGS.includes(frame.type)
      ? { protocol: PROTOCOL_VERSION, ...(frame.body as object) }
      : frame.body;
    this.pipe.send(encodeMessage({ ...frame, body }));
  }

  private take(id: number): Waiting | undefined {
    const waiting = this.waiting.get(id);
    this.waiting.delete(id);
    waiting?.cancel();
    return waiting;
  }

  private receive(data: Uint8Array): void {
    if (this.closed) return;
    this.heardAt = this.scheduler.steadyMs();
    try {
      const frame = decodeMessage(frameSchema, data);
      if (frame.kind === "request") void this.serve(frame);
      else if (frame.kind === "notice") this.hear(frame);
      else if (frame.kind === "answer") this.take(frame.id)?.resolve(frame.body);
      else {
        const { code, message } = checked(refusalSchema, frame.body);
        this.take(frame.id)?.reject(new Refusal(code, message));
      }
    } catch (error) {
      this.close(messageOf(error));
    }
  }

  private hear({ type, body }: Frame): void {
    if (!Object.hasOwn(this.notices, type)) return;
    const handler = this.notices[type as NoticeType] as (notice: unknown) => void;
    handler(checked(NOTICES[type as NoticeType], body));
  }

  private async serve({ id, type, body }: Frame): Promise<void> {
    try {
      if (++this.serving > MAX_REQUESTS) throw new Refusal("busy", "it has too many requests under way");
      if (!Object.hasOwn(this.requests, type)) throw new Refusal("unsupported", "it does not take that request here");
      checkVersion(type, body);
      const handler = this.requests[type as RequestType] as (question: unknown) => unknown;
      const answer = await handler(checked(REQUESTS[type as RequestType][0], body));
      if ((this.pipe.unsentBytes ?? 0) > MAX_BACKLOG_BYTES) throw new Refusal("busy", "it has too much left to send");
      this.send({ kind: "answer", id, type, body: answer });
    } catch (error) {
      const code = error instanceof Refusal ? error.code : "failed";
      this.send({ kind: "refusal", id, type, body: { code, message: messageOf(error).slice(0, 1000) } });
    } finally {
      this.serving--;
    }
  }
}

function checkVersion(type: string, body: unknown): void {
  const version = (body as { protocol?: unknown } | null)?.protocol;
  if (!GREETINGS.includes(type) || version === PROTOCOL_VERSION) return;
  if (typeof version !== "number" || version < PROTOCOL_VERSION) throw new Refusal("malformed", "no protocol version");
  const versions = `one node speaks version ${version} of the peer protocol, and the other only ${PROTOCOL_VERSION}`;
  throw new Refusal("newer-protocol", `${versions}; upgrade edged on the older one`);
}
