import { hasNoBody } from "../message.ts";
import { type Framing, type Head, MalformedMessage, MessageParser } from "./parser.ts";

/** Some servers write a wrong version, or a status such as `404.1`. */
const STATUS_LINE = /^HTTP\/\d\.\d +([1-9]\d\d)\D/;

export interface ResponseHead extends Head {
  status: number;
  /** `Content-Length`, which a response to HEAD has without the body. */
  length: number | undefined;
}

export class ResponseParser extends MessageParser<ResponseHead> {
  /** Whether the response that comes next is to a HEAD request. */
  answersHead = false;

  constructor(maxHeadBytes: number) {
    super(maxHeadBytes, true);
  }

  protected parseStartLine(text: string): ResponseHead {
    const status = text.startsWith("HTTP/1.1 200 ") ? 200 : Number(STATUS_LINE.exec(text)?.[1]);
    if (Number.isNaN(status)) throw new MalformedMessage("the first line is not HTTP/1.1 or 1.0 and a status");
    return {
      version: text.startsWith("HTTP/1.0") ? "1.0" : "1.1",
      headers: [],
      keepAlive: false,
      upgrade: undefined,
      framing: 0,
      status,
      length: undefined,
    };
  }

  protected framingOf(head: ResponseHead, declared: Framing | undefined): Framing {
    if (typeof declared === "number") head.length = declared;
    // Parsers disagree on whether a status that they do not know has the body that it declares.
    if (declared && head.status > 103 && head.status < 200)
      throw new MalformedMessage("a 1xx response declares a body");
    if (this.answersHead || head.status < 200 || hasNoBody(head.status)) return 0;
    if (declared === undefined) head.keepAlive = false;
    return declared ?? "close";
  }
}
