import { type Framing, type Head, MalformedMessage, MessageParser } from "./parser.ts";

const REQUEST_LINE = /^([A-Z][A-Z_-]*) +([^ \t]+) +HTTP\/(1\.[01])$/;

export interface RequestHead extends Head {
  method: string;
  /** As it was sent. Each character stands for one byte. */
  target: string;
}

export class RequestParser extends MessageParser<RequestHead> {
  constructor(maxHeadBytes: number) {
    super(maxHeadBytes, false);
  }

  protected parseStartLine(line: string): RequestHead {
    const match = REQUEST_LINE.exec(line);
    if (!match) throw new MalformedMessage("the first line is not an upper-case method, a target and HTTP/1.1 or 1.0");
    return {
      version: match[3] === "1.1" ? "1.1" : "1.0",
      headers: [],
      keepAlive: false,
      upgrade: undefined,
      framing: 0,
      method: match[1] as string,
      target: match[2] as string,
    };
  }

  protected framingOf(_head: RequestHead, declared: Framing | undefined): Framing {
    return declared ?? 0;
  }
}
