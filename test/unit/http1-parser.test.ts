import { expect, test } from "bun:test";
import fc from "fast-check";
import { HeadTooLarge, MalformedMessage } from "../../src/base/http/v1/parser.ts";
import { RequestParser } from "../../src/base/http/v1/request-parser.ts";
import { ResponseParser } from "../../src/base/http/v1/response-parser.ts";
import { parseWithLlhttp } from "../support/llhttp.ts";
import { forAll } from "../support/property.ts";

const PARSERS = { request: RequestParser, response: ResponseParser };

/** The messages in `pieces`, up to the first that ends its connection, and whether the parser refused the rest. */
function parse(kind, pieces, maxBytes = 4096) {
  const parser = new PARSERS[kind](maxBytes);
  const messages = [];
  let [head, body, pushed] = [undefined, "", 0];
  const complete = () => {
    const lines = [...head.headers, ...(parser.trailers ?? [])].join("");
    messages.push({ target: head.target ?? "", lines, body, end: pushed - parser.buffered });
    const goesOn = head.keepAlive;
    [head, body] = [undefined, ""];
    return goesOn;
  };
  try {
    for (const piece of pieces) {
      parser.push(piece);
      pushed += piece.length;
      for (head ??= parser.readHead(); head; head = parser.readHead()) {
        for (let part = parser.readBody(); part; part = parser.readBody()) body += part.toString("latin1");
        if (!parser.bodyComplete) break;
        if (!complete()) return { messages };
      }
    }
    parser.close();
    if (head && parser.bodyComplete) complete();
    return { messages };
  } catch (error) {
    if (!(error instanceof MalformedMessage)) throw error;
    return { messages, refusal: error.constructor.name };
  }
}

/** Undoes all that is accepted beyond llhttp, as the manual lists it, so that llhttp takes the message too. */
function mend(kind, message) {
  const [, head, body] = /^[\r\n]*(.*?)\r?\n\r?\n(.*)$/s.exec(message);
  let [first, ...lines] = head.split(kind === "request" ? "\r\n" : /\r?\n/);
  if (kind === "request") first = first.replace(/^[A-Z][A-Z_-]* +[^ \t]+ +HTTP\/1\.\d *$/, "GET / HTTP/1.1");
  else {
    const spaced = (line) => line.replace(/[^\0\t\r -~\x80-\xff]/g, " ");
    first = spaced(first).replace(/^HTTP\/\d\.\d +(\d{3})(\D.*)?$/, "HTTP/1.1 $1 OK");
    const isLength = (line) => /^content-length:/i.test(line);
    lines = lines
      .map(spaced)
      .filter(
        (line) => /^[\w!#$%&'*+.^`|~-]+:|^[^:]*\s/.test(line) && !/^transfer-encoding:\s*identity\s*$/i.test(line),
      )
      .filter((line, index, all) => !isLength(line) || index === all.findIndex(isLength));
  }
  lines = lines.map((line) => line.replace(/[ \t]+$/, ""));
  let [chunks, rest] = ["", body];
  for (let size = body && lines.some((line) => /^transfer-encoding:/i.test(line)) ? -1 : 0; size !== 0; ) {
    const [line, digits] = /^([0-9a-f]+)[ \t]*(?:;[^\r\n]*)?\r\n/i.exec(rest);
    size = Number.parseInt(digits, 16);
    const end = line.length + (size && size + 2);
    [chunks, rest] = [`${chunks}${digits}\r\n${rest.slice(line.length, end)}`, rest.slice(end)];
  }
  return [first, ...lines, "", chunks + rest].join("\r\n");
}

const START_LINES = {
  request: [
    "GET / HTTP/1.1",
    "POST /a?b=c HTTP/1.1",
    "PUT http://a/ HTTP/1.1",
    "POST / HTTP/1.0",
    "LIST /\xc3\xa9 HTTP/1.1",
  ],
  response: ["HTTP/1.1 200 OK", "HTTP/1.1 404", "HTTP/1.0 200 OK", "HTTP/1.1 204 No", "HTTP/1.1 103 Hints"],
};
const BODIES = [
  [[], ""],
  [["Content-Length: 0"], ""],
  [["Content-Length: 5"], "hello"],
  [["content-length:  12"], "0\r\n\r\nGET / H"],
  [["Transfer-Encoding: chunked"], "5\r\nhello\r\nA\r\n0\r\n\r\n12345\r\n0\r\n\r\n"],
  [["transfer-encoding: Chunked"], '1;a=b;c="d\\""\r\n.\r\n00\r\nSum: 1\r\n\r\n'],
];
const EXTRA_LINES = [
  ...["Host: a", "X-Empty:", "X: \xe9\t1 ", "Connection: keep-alive", "Connection: close", "Content-Length: 5"],
  ...["Transfer-Encoding: chunked", "Transfer-Encoding: identity", "Transfer-Encoding: gzip, chunked"],
];
const NOISE = [
  "",
  "\r",
  "\n",
  "\r\n",
  " ",
  "\t",
  ":",
  ";",
  ",",
  '"',
  "\\",
  "0",
  "1",
  "f",
  "-",
  "+",
  "\0",
  "\v",
  "\x7f",
  "\xa0",
];

function streams(kind) {
  const message = fc
    .tuple(
      fc.constantFrom(...START_LINES[kind]),
      fc.constantFrom(...BODIES),
      fc.array(fc.constantFrom(...EXTRA_LINES), { maxLength: 2 }),
    )
    .map(([start, [framing, body], extra]) =>
      [start, ...extra.slice(1), ...framing, ...extra.slice(0, 1), "", body].join("\r\n"),
    );
  const edit = fc.tuple(fc.noBias(fc.nat(9999)), fc.nat(1), fc.constantFrom(...NOISE));
  return fc
    .tuple(fc.array(message, { minLength: 1, maxLength: 3 }), fc.array(edit, { maxLength: 3 }))
    .map(([messages, edits]) =>
      edits.reduce((text, [place, removed, added]) => {
        const at = place % text.length;
        return text.slice(0, at) + added + text.slice(at + removed);
      }, messages.join("")),
    );
}

const bytesOf = (text) => Buffer.from(text, "latin1");
const framingOf = ({ target, lines, body, end }) => ({ target, lines: lines.replace(/[ \t]/g, ""), body, end });

test.each(["request", "response"])("a %s is parsed the same wherever its bytes are cut", (kind) =>
  forAll(
    [streams(kind)],
    (text) => {
      const bytes = bytesOf(text);
      const whole = JSON.stringify(parse(kind, [bytes]));
      const cuts = Array.from(bytes, (_, at) => [bytes.subarray(0, at), bytes.subarray(at)]);
      const results = [Array.from(bytes, (byte) => Buffer.of(byte)), ...cuts].map((pieces) =>
        JSON.stringify(parse(kind, pieces)),
      );
      expect([...new Set(results)]).toEqual([whole]);
    },
    400,
  ),
);

test.each(["request", "response"])("a %s is never framed differently than by llhttp", async (kind) => {
  const seen = { agreed: 0, lenient: 0, refused: 0 };
  await forAll(
    [streams(kind)],
    (text) => {
      const { messages, refusal } = parse(
        kind,
        Array.from(bytesOf(text), (byte) => Buffer.of(byte)),
      );
      if (refusal) seen.refused++;
      let start = 0;
      for (const message of messages) {
        // llhttp is given all that follows too, so that it can disagree about where the message ends.
        const [theirs] = parseWithLlhttp(kind, bytesOf(text.slice(start)));
        const own = text.slice(start, message.end);
        const isStrict = theirs !== undefined;
        if (isStrict) expect(framingOf({ ...message, end: own.length })).toEqual(framingOf(theirs));
        else {
          const mended = mend(kind, own);
          const ends = parseWithLlhttp(kind, bytesOf(mended)).map(({ end }) => end);
          expect({ mended, ends }).toEqual({ mended, ends: [mended.length] });
        }
        seen[isStrict ? "agreed" : "lenient"]++;
        start = message.end;
      }
    },
    5000,
  );
  expect(Math.min(...Object.values(seen))).toBeGreaterThan(100);
});

test("a head may be exactly as large as the limit, and is refused as soon as it cannot be", () => {
  const head = (length) => bytesOf("GET / HTTP/1.1\r\nX: ".padEnd(length - 4, "x").concat("\r\n\r\n"));
  expect(parse("request", [head(100)], 100).messages).toHaveLength(1);
  expect(parse("request", [head(101).subarray(0, 100)], 100).refusal).toBe(HeadTooLarge.name);
});
