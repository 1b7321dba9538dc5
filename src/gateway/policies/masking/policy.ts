import { Buffer } from "node:buffer";
import { hash } from "node:crypto";
import { Readable } from "node:stream";
import { messageOf } from "../../../base/errors.ts";
import { type Body, discardBody, onBreak } from "../../../base/http/body.ts";
import { decodedStream, decodeWhole } from "../../../base/http/codings.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { getHeader, type HeaderList, omitHeaders } from "../../../base/http/headers.ts";
import { type EdgeRequest, type EdgeResponse, hasNoBody } from "../../../base/http/message.ts";
import type { Filter } from "../../../guests/filters/chain.ts";
import { bufferBody } from "../bodies.ts";
import type { Policy, Setting } from "../policy.ts";
import type { PolicyHost } from "../policy-host.ts";
import { StandaloneRules } from "../rules.ts";
import { type MaskingConfig, readMasking } from "./config.ts";
import type { Exchange, Verdict } from "./engine.ts";
import { MaskingThread } from "./thread.ts";

/** Headers that describe a body's bytes, and are wrong once those change. */
const BODY_HEADERS = ["content-encoding", "content-md5", "content-digest", "repr-digest", "digest", "etag"];

let streams = 0;

export async function configure(input: unknown, setting: Setting): Promise<Policy> {
  const loading: Promise<unknown>[] = [];
  const rules = new StandaloneRules(input, setting, (fields, own) => readMasking(fields, own, loading));
  await Promise.all(loading);
  return { start: rules.starter((config, host) => new Masking(config, host).filter) };
}

const forNewBody = (headers: HeaderList): HeaderList => omitHeaders(headers, (name) => BODY_HEADERS.includes(name));

class Masking {
  private readonly thread: MaskingThread;

  constructor(
    private readonly config: MaskingConfig,
    private readonly host: PolicyHost,
  ) {
    const { deny_openai, deny_jsonpath, deny_raw, words, replace_roles: rules } = config;
    const engine = { deny_openai, deny_jsonpath, deny_raw, words, rules };
    const identity = hash("sha256", JSON.stringify([engine, rules.map(({ regex }) => `${regex}`)]));
    this.thread = host.keep(["masking", identity], () => new MaskingThread(engine, host));
  }

  readonly filter: Filter = async (request, next) => {
    const { config, host, thread } = this;
    if (request.websocket || (request.body === undefined && !config.deny_raw)) return next(request);
    const { sent, plain } = await this.read(request, request, "request");
    const { exchange, denied, body } = await thread.run<Verdict & { exchange?: Exchange }>(
      plain.length,
      (engine, cpuMs) => engine.request(plain, cpuMs),
    );
    if (denied) return host.refuse(this.denial(denied, exchange?.stream === true));

    const headers = body ? forNewBody(request.headers) : request.headers;
    const screened = { ...request, headers, body: body ?? (sent.length > 0 ? sent : undefined) };
    if (!exchange || (exchange.scope !== "openai" && !config.deny_raw)) return next(screened);
    // A part of a response cannot be checked, and a plain one need not be decoded.
    screened.headers = omitHeaders(headers, (name) => name === "accept-encoding" || name === "range");
    const response = await next(screened);
    const isOpaque =
      response.body === undefined || response.failure || request.method === "HEAD" || hasNoBody(response.status);
    return isOpaque ? response : this.screenResponse(request, response, exchange);
  };

  private async screenResponse(
    request: EdgeRequest,
    response: EdgeResponse,
    exchange: Exchange,
  ): Promise<EdgeResponse> {
    try {
      if (/^text\/event-stream/i.test(getHeader(response.headers, "content-type") ?? "")) {
        return { ...response, headers: forNewBody(response.headers), body: this.screenEvents(response, exchange) };
      }
      const { sent, plain } = await this.read(request, response, "response");
      const { denied, body } = await this.thread.run(plain.length, (engine, cpuMs) =>
        engine.response(exchange, plain, cpuMs),
      );
      if (!denied && !body) return { ...response, body: sent };
      const changed = {
        ...response,
        headers: forNewBody(response.headers),
        body: denied ? this.denial(denied, false).body : body,
      };
      return denied ? this.host.refuse(changed) : changed;
    } catch (error) {
      discardBody(response.body);
      const isBroken = error instanceof EdgeError && ["client-closed", "request-timeout"].includes(error.code);
      throw isBroken ? new EdgeError("origin-unreachable", "the response's body broke off or stalled") : error;
    }
  }

  private screenEvents({ headers, body, status }: EdgeResponse, exchange: Exchange): Body {
    const { thread, host } = this;
    const source = body && "stream" in body ? body.stream : Readable.from([body], { objectMode: false });
    const plain = decodedStream(source, getHeader(headers, "content-encoding"));
    const id = ++streams;
    let first: Exchange | undefined = exchange;
    let counted = false;
    const screen = async (bytes: Uint8Array, end: boolean): Promise<void> => {
      const opening = first;
      first = undefined;
      const verdict = await thread.run(bytes.length, (engine, cpuMs) =>
        engine.events(id, opening, new Uint8Array(bytes), end, cpuMs),
      );
      if (verdict.denied && !counted) void host.refuse({ status, headers, body: undefined });
      counted ||= verdict.denied !== undefined;
      if (!verdict.body?.length || stream.push(verdict.body)) plain.resume();
      if (end) stream.push(null);
    };
    const stream = new Readable({ read: () => void plain.resume() });
    let last = Promise.resolve();
    const enqueue = (bytes: Uint8Array, end: boolean): void => {
      plain.pause();
      last = last
        .then(() => (stream.destroyed ? undefined : screen(bytes, end)))
        .catch((error) => {
          host.log.throttled("broken-off", "error", `a response broke off: ${messageOf(error)}`);
          stream.destroy();
        });
    };
    plain.on("data", (chunk) => enqueue(chunk, false)).once("end", () => enqueue(new Uint8Array(0), true));
    onBreak(
      plain.on("error", () => undefined),
      () => stream.destroy(),
    );
    stream.once("close", () => {
      if (!source.readableEnded) source.destroy();
      void last.then(() => thread.forget(id));
    });
    return { stream, length: undefined };
  }

  private async read(
    request: EdgeRequest,
    { headers, body }: Pick<EdgeResponse, "headers" | "body">,
    side: "request" | "response",
  ): Promise<{ sent: Uint8Array; plain: Uint8Array }> {
    const { body_bytes } = this.host.surroundings.limits;
    const refusal = (
      code: "bad-request" | "origin-unreachable" | "body-too-large" | "response-too-large",
      why: string,
    ): EdgeError => new EdgeError(code, `filter ${this.host.name}: the ${side}'s body ${why}`);
    const sent = await bufferBody(this.host, request, body, body_bytes);
    const plain = sent && (await decodeWhole(sent, getHeader(headers, "content-encoding"), body_bytes));
    if (plain === "undecodable")
      throw refusal(side === "request" ? "bad-request" : "origin-unreachable", "cannot be decompressed");
    if (sent && plain && plain !== "too-large") return { sent, plain };
    throw refusal(
      side === "request" ? "body-too-large" : "response-too-large",
      `is over ${body_bytes} bytes (limits.body_bytes)`,
    );
  }

  private denial(shape: "openai" | "raw", asEvent: boolean): EdgeResponse {
    const { deny_code: status, deny_message: content, deny_raw_message, deny_content_type } = this.config;
    const answer = (type: string, text: string): EdgeResponse => ({
      status,
      headers: ["content-type", type],
      body: Buffer.from(text),
    });
    if (shape === "raw") return answer(deny_content_type, deny_raw_message);
    const json = JSON.stringify({
      choices: [{ index: 0, [asEvent ? "delta" : "message"]: { role: "assistant", content } }],
      usage: {},
    });
    return asEvent ? answer("text/event-stream;charset=UTF-8", `data:${json}\n\n`) : answer("application/json", json);
  }
}
