import { describe, expect, test } from "bun:test";
import { once } from "node:events";
import { gzipSync, zstdCompressSync } from "node:zlib";
import { open } from "../support/http.ts";
import { workbench } from "../support/node.ts";
import { outcome, policyNode } from "../support/policies.ts";
import { until } from "../support/wait.ts";
import { sayer } from "../support/wasm.ts";

const bench = workbench();

/** Answers with what the request's x-answer says, in which $ stands for what it was sent. */
let [received, stream] = [];
async function origin(incoming, outgoing) {
  received = Buffer.concat(await incoming.toArray()).toString();
  const { "x-answer": answer = "$", "x-type": type, "x-gzip": gzip } = incoming.headers;
  if (type) outgoing.setHeader("content-type", type);
  outgoing.setHeader("set-cookie", "session=1");
  if (answer === "stream") {
    stream = outgoing;
    return outgoing.flushHeaders();
  }
  const sent = answer.includes("choices") ? JSON.parse(received).messages[0].content : received;
  const body = answer.replace("$", () => sent);
  outgoing.writeHead(201, gzip ? { "content-encoding": "gzip" } : {}).end(gzip ? gzipSync(body) : body);
}

const replace_roles = [
  { regex: "%{MOBILE}", type: "replace", value: "****" },
  { regex: "%{EMAILLOCALPART}@%{HOSTNAME:domain}", type: "replace", restore: true, value: "****@$domain" },
  { regex: "(?<=key )sk-\\w+", type: "hash", restore: true },
];
const masking = (config, entry) => ({
  use: "ai-data-masking",
  config: { deny_words: [" secret plan ", "", "张三"], replace_roles, ...config },
  ...entry,
});
const everything = { headers: { enabled: true }, body: { enabled: true, maxSize: 8 } };
const logging = (config) => ({
  use: "log-request-response",
  config: { request: everything, response: everything, ...config },
});
const keyAuth = { use: "key-auth", config: { keys: ["apikey"], consumers: [{ name: "ada", credential: "hush" }] } };

const { node, ask } = await policyNode(
  bench,
  {
    chat: masking({ deny_words_file: "words.txt" }, { limits: { body_bytes: 100_000 } }),
    json: masking({
      deny_jsonpath: ["$.rows[*].text"],
      deny_raw: true,
      deny_code: 451,
      deny_raw_message: "no",
      deny_content_type: "text/x-no",
    }),
    slow: masking(
      { deny_raw: true, replace_roles: [{ regex: "(a+)+b|pin", type: "hash" }] },
      { limits: { cpu_ms: 1 } },
    ),
    log: { filters: [keyAuth, logging()] },
    plain: logging({ redact: [] }),
    unread: { flares: { hi: { module: "hi.wasm" } }, routes: [{ path: "/*", flare: "hi" }], filters: [logging()] },
  },
  { origin, files: { "words.txt": "\ufeffzebra\r\nyak\r\n", "hi.wasm": sayer("hi") } },
);

const DENIED = "Sensitive words found in the question or answer have been blocked";
const ANSWER = { "x-answer": '{"choices":[{"message":{"content":"$"}}]}' };
const chat = (content, rest) => JSON.stringify({ messages: [{ content }, { content: null }], ...rest });
const denial = (field) => ({ choices: [{ index: 0, [field]: { role: "assistant", content: DENIED } }], usage: {} });

describe("ai-data-masking", () => {
  test("the origin sees masks, and the client what can be restored", async () => {
    const body = chat("call 13812345678, ada@a.test, bob@b.test, cy@b.test, ada@a.test, key sk-1", { seed: 0 }).replace(
      ":0",
      ":9007199254740993",
    );
    const response = await ask(
      "chat",
      "/",
      { ...ANSWER, "content-encoding": "gzip", "x-gzip": "1" },
      { body: gzipSync(body) },
    );
    expect(received).toMatch(
      /"call \*{4}, \*{4}@a.test, \*{4}@b.test, \*{4}@b.test, \*{4}@a.test, key [0-9a-f]{32}".*"seed":9007199254740993/,
    );
    expect(response.json().choices[0].message.content).toBe(
      "call ****, ada@a.test, ****@b.test, ****@b.test, ada@a.test, key sk-1",
    );
  });

  test.each([["the secret plan."], ["我是张三啊"], ["a yak"], ["oh bollocks"], [[{ type: "text", text: "zebra" }]]])(
    "%j is denied",
    async (content) => {
      const response = await ask("chat", "/", {}, { body: chat(content) });
      expect([response.status, response.headers["content-type"], response.json()]).toEqual([
        200,
        "application/json",
        denial("message"),
      ]);
    },
  );

  test("only whole tokens are, and only in the scopes that are on", async () => {
    for (const body of [chat("the secret plans of a kayak's assistant"), chat("Zebra"), "zebra", '{"a":"zebra"}']) {
      expect(outcome(await ask("chat", "/", {}, { body }))).toEqual([201, body]);
    }
  });

  test("a denied request for a stream gets one event", async () => {
    const response = await ask("chat", "/", {}, { body: chat("yak", { stream: true }) });
    expect([...outcome(response), response.headers["content-type"]]).toEqual([
      200,
      `data:${JSON.stringify(denial("delta"))}\n\n`,
      "text/event-stream;charset=UTF-8",
    ]);
  });

  test("a denied response keeps its status and type", async () => {
    const headers = { "x-answer": ANSWER["x-answer"].replace("$", "a yak"), "x-type": "text/x-own" };
    const response = await ask("chat", "/", headers, { body: chat("hello") });
    expect([response.status, response.headers["content-type"], response.json()]).toEqual([
      201,
      "text/x-own",
      denial("message"),
    ]);
    expect(outcome(await ask("json", "/", { "x-answer": "the secret plan" }))).toEqual([201, "no"]);
  });

  test("the jsonpath and raw scopes", async () => {
    const rows = JSON.stringify({ rows: [{ text: "ada@a.test" }], other: "bob@b.test" });
    expect((await ask("json", "/", {}, { body: rows })).text).toBe(rows);
    expect(received).toBe(rows.replace("ada", "****"));
    expect([(await ask("json", "/", {}, { body: "to ada@a.test" })).text, received]).toEqual([
      "to ada@a.test",
      "to ****@a.test",
    ]);
    for (const body of ['{"rows":[{"text":"secret plan"}]}', "secret plan"]) {
      const response = await ask("json", "/", {}, { body });
      expect([...outcome(response), response.headers["content-type"]]).toEqual([451, "no", "text/x-no"]);
    }
    await ask("json", "/", { "x-answer": "ok" }, { body: Buffer.from("\xff ada@a.test", "latin1") });
    expect(received).toContain("ada@a.test");
  });

  test("events flow as they arrive, with masks restored across them, and stop at a denied word", async () => {
    const headers = { host: "chat.test", "x-answer": "stream", "x-type": "text/event-stream" };
    const [incoming] = await once(
      open(node.url, "/", { method: "POST", headers }).end(chat("ada@a.test", { stream: true })),
      "response",
    );
    let events = "";
    incoming.on("data", (chunk) => {
      events += chunk;
    });
    const text = () => Array.from(events.matchAll(/"content":"(.*?)"/g), ([, piece]) => piece).join("");
    const say = (content) =>
      stream.write(`data: ${JSON.stringify({ choices: [{ index: 0, delta: { content } }] })}\n\n`);
    say("Mail: **");
    await until(() => text() === "Mail: ");
    say("**@a.test, 12345");
    await until(() => text() === "Mail: ada@a.test, 12345");
    for (const piece of ["; secret", " plan is out", "more"]) say(piece);
    stream.end('data: {"choices":[{"index":0,"delta":{},"finish_reason":"stop"}]}\n\ndata: [DONE]\n\n');
    await once(incoming, "end");
    expect(text()).toBe("Mail: ada@a.test, 12345; ");
    expect(events).toEndWith('"finish_reason":"stop"}]}\n\ndata: [DONE]\n\n');
  });

  test("nothing hides behind the first part of a compressed body", async () => {
    const text = chat("the secret plan");
    for (const [coding, pack] of Object.entries({ gzip: gzipSync, zstd: zstdCompressSync })) {
      const body = Buffer.concat([pack(text.slice(0, 5)), pack(text.slice(5))]);
      const send = (bytes) => ask("chat", "/", { "content-encoding": coding }, { body: bytes });
      expect((await send(body)).json()).toEqual(denial("message"));
      expect((await send(body.subarray(0, -3))).error).toBe("bad-request");
    }
  });

  test("what cannot be screened is refused, while other requests go on", async () => {
    const bomb = await ask("chat", "/", { "content-encoding": "gzip" }, { body: gzipSync(chat(" ".repeat(1e6))) });
    const opaque = await ask("chat", "/", { "content-encoding": "rot13" }, { body: "x" });
    expect([bomb.error, opaque.error]).toEqual(["body-too-large", "bad-request"]);
    const stuck = ask("slow", "/", {}, { body: `${"a".repeat(64)} pin` });
    expect((await ask("chat", "/", {}, { body: "{}" })).status).toBe(201);
    expect((await stuck).status).toBe(503);
    await until(async () => /^[0-9a-f]{32}$/.test((await ask("slow", "/", {}, { body: "pin" })).text));
  });
});

describe("log-request-response", () => {
  const record = async (site, path, headers, options) => {
    const response = await ask(site, path, headers, options);
    const line = await until(() =>
      node.logs.find((l) => l.msg === "request" && l.request_id === response.headers["x-request-id"]),
    );
    return { response, line, request: JSON.parse(line.request_headers), answer: JSON.parse(line.response_headers) };
  };

  test("it logs the start of both bodies and the headers, but no credential", async () => {
    const headers = {
      "content-type": "application/json; v=1",
      authorization: "hush",
      cookie: "hush",
      "x-twice": ["1", "2"],
    };
    const { response, line, request, answer } = await record("log", "/a?apikey=hush&b=1", headers, {
      body: "0123456789",
    });
    expect(response.text).toBe("0123456789");
    expect(line).toMatchObject({ request_body: "01234567", response_body: "01234567", status: 201 });
    expect(request).toMatchObject({
      authority: "log.test",
      method: "POST",
      path: "/a?apikey=[redacted]&b=1",
      scheme: "http",
      "x-twice": "2",
    });
    expect(answer).toMatchObject({ status: "201", "set-cookie": "[redacted]" });
    expect(JSON.stringify(line)).not.toContain("hush");
    expect((await record("plain", "/", { cookie: "a=1" })).request.cookie).toBe("a=1");
  });

  test("it leaves out other types, other methods and encoded bodies", async () => {
    const bodies = async (headers, method) => {
      const { line } = await record("plain", "/", headers, { method, body: "text" });
      return [line.request_body, line.response_body];
    };
    expect(await bodies({ "content-type": "Text/Plain", "x-type": "image/png" }, "PUT")).toEqual([
      undefined,
      undefined,
    ]);
    expect(await bodies({ "content-type": "text/plain", "x-gzip": "1" }, "PATCH")).toEqual(["text", undefined]);
    expect(
      await bodies({ "content-type": "text/plain", "content-length": 4, "x-type": "text/html" }, "DELETE"),
    ).toEqual([undefined, "text"]);
  });

  test("it sees a body that the flare does not read", async () => {
    const { line } = await record("unread", "/", { "content-type": "text/plain" }, { body: "ignored" });
    expect(line).toMatchObject({ request_body: "ignored", response_body: "hi" });
  });
});
