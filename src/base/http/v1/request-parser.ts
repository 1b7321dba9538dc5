import type { Buffer } from "node:buffer";
import { type Framing, type Head, MalformedMessage, MessageParser } from "./parser.ts";

const REQUEST_LINE = /^[A-Z][A-Z_-]* +[^ \t\r\n]+ +HTTP\/1\.\d *\r\n/;

export interface RequestHead extends Head {
  method: string;
  /** As it was sent. Each character stands for one byte. */
  target: string;
}

export class RequestParser extends MessageParser<RequestHead> {
  constructor(maxHeadBytes: number) {
    super(maxHeadBytes, false);
  }

  protected parseStartLine(text: string): RequestHead {
    if (!REQUEST_LINE.test(text))
      throw new MalformedMessage("the first line is not an upper-case method, a target and HTTP/1.1 or 1.0");
    // Cutting the line up by hand is several times faster than having the pattern capture its parts.
    const method = text.startsWith("GET ") ? "GET" : text.slice(0, text.indexOf(" "));
    let targetStart = method.length;
    while (text[targetStart] === " ") targetStart++;
    const targetEnd = text.indexOf(" ", targetStart);
    return {
      version: text[text.indexOf(".", targetEnd) + 1] === "0" ? "1.0" : "1.1",
      headers: [],
      keepAlive: false,
      upgrade: undefined,
      framing: 0,
      method,
      target: text.slice(targetStart, targetEnd),
    };
  }

  protected framingOf(_head: RequestHead, declared: Framing | undefined): Framing {
    return declared ?? 0;
  }
}

/** How many requests begin in `bytes`, up to one that is malformed. */
export function countRequests(bytes: Buffer, maxHeadBytes: number): number {
  const parser = new RequestParser(maxHeadBytes);
  let count = 0;
  parser.push(bytes);
  try {
    for (; parser.bodyComplete && parser.readHead(); count++) while (parser.readBody());
  } catch (error) {
    if (!(error instanceof MalformedMessage)) throw error;
  }
  return count;
}
