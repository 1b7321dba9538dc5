import {
  constants,
  createServer,
  type Http2Server,
  type IncomingHttpHeaders,
  type OutgoingHttpHeaders,
  type ServerHttp2Session,
  type ServerHttp2Stream,
} from "node:http2";
import { PassThrough, Readable } from "node:stream";
import type { TLSSocket } from "node:tls";
import { messageOf } from "../../base/errors.ts";
import { discardBody, onBreak, type StreamBody } from "../../base/http/body.ts";
import { EdgeError } from "../../base/http/edge-error.ts";
import { areWellFormed, getHeader, type HeaderList, omitHeaders } from "../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import { requestIdOf } from "../../base/http/trace-context.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import { dispatch, type RequestHandler } from "./dispatch.ts";
import { addressOf, connectionOf, isServerWide, splitTarget } from "./read-request.ts";
import { contentOf, framedHeaders, LARGE_BODY_BYTES, STALLED_READER_MS } from "./respond.ts";

const IDLE_SESSION_MS = 75_000;
const SETTINGS = { maxConcurrentStreams: 128, maxHeaderListSize: 32 * 1024 };
/** RFC 9113 section 8.2.2. */
const FORBIDDEN = ["connection", "upgrade", "http2-settings"];

/** HTTP/2 over connections that the TLS listener has accepted. WebSockets use HTTP/1.1 connections of their own. */
export class Http2Front {
  private readonly server: Http2Server = createServer({ settings: SETTINGS });
  private readonly sessions = new Set<ServerHttp2Session>();
  private closing = false;

  constructor(
    private readonly handler: RequestHandler,
    private readonly log: Logger,
  ) {
    this.server.on("session", (session) => this.watch(session));
    this.server.on(
      "stream",
      (stream: ServerHttp2Stream, fields: IncomingHttpHeaders, _flags: number, raw: HeaderList) => {
        stream.on("error", () => undefined);
        this.serve(stream, fields, raw).catch((error) => {
          this.log.throttled("respond", "error", "cannot send a response", { cause: messageOf(error) });
          stream.close(constants.NGHTTP2_INTERNAL_ERROR);
        });
      },
    );
  }

  adopt(socket: TLSSocket): void {
    if (this.closing) socket.destroy();
    else this.server.emit("connection", socket);
  }

  /** Each connection ends once its streams have. */
  close(): void {
    this.closing = true;
    for (const session of this.sessions) session.close();
  }

  private watch(session: ServerHttp2Session): void {
    this.sessions.add(session);
    session.on("error", () => session.destroy()).on("close", () => this.sessions.delete(session));
    session.setTimeout(IDLE_SESSION_MS, () => session.close());
  }

  private async serve(stream: ServerHttp2Stream, fields: IncomingHttpHeaders, raw: HeaderList): Promise<void> {
    const response = await dispatch(() => readStream(stream, fields, raw), this.handler, this.log);
    respond(stream, response, fields[":method"] === "HEAD");
  }
}

function readStream(stream: ServerHttp2Stream, fields: IncomingHttpHeaders, raw: HeaderList): EdgeRequest {
  const method = fields[":method"] ?? "";
  const target = fields[":path"] ?? "";
  // RFC 9113 section 8.2.3: cookies may come in pieces, which HTTP/1.1 must get as one.
  const cookie = getHeader(raw, "cookie");
  const headers = omitHeaders(raw, (name) => name.startsWith(":") || name === "cookie");
  if (cookie !== undefined) headers.push("cookie", cookie);
  const isTarget = /^\/[\x21-\x7e]*$/.test(target) || isServerWide(method, target);
  if (!isTarget || !areWellFormed(headers) || !/^[A-Z-]+$/.test(method) || method === "CONNECT") {
    throw new EdgeError("bad-request", "the request could not be passed on as HTTP/1.1");
  }
  const address = addressOf(stream.session?.socket);
  return {
    id: requestIdOf(headers),
    method,
    scheme: "https",
    authority: fields[":authority"] ?? fields.host ?? "",
    ...splitTarget(target),
    headers,
    body: stream.endAfterHeaders ? undefined : bodyOf(stream, fields),
    websocket: false,
    client: {
      address,
      get connection() {
        return connectionOf(stream.session?.socket, "2.0");
      },
      onEnd(listener) {
        if (stream.destroyed) listener(false);
        else stream.once("close", () => listener(stream.writableFinished && !stream.rstCode));
      },
    },
  };
}

/** A stream of its own, since a reset makes the HTTP/2 one end as if the body were whole. */
function bodyOf(stream: ServerHttp2Stream, fields: IncomingHttpHeaders): StreamBody {
  const length = fields["content-length"] === undefined ? undefined : Number(fields["content-length"]);
  const body = new PassThrough();
  let received = 0;
  if (fields.expect?.toLowerCase() === "100-continue") stream.additionalHeaders({ ":status": 100 });
  stream.on("data", (chunk: Uint8Array) => {
    received += chunk.length;
    // The origin must get neither more nor less than was declared, or its connection would be out of step.
    if (received > (length ?? received)) stream.close(constants.NGHTTP2_PROTOCOL_ERROR);
    else if (!body.destroyed && !body.write(chunk)) stream.pause();
  });
  body.on("drain", () => stream.resume());
  stream.once("end", () => {
    if (stream.rstCode || stream.aborted || received !== (length ?? received)) {
      body.destroy();
      stream.close(constants.NGHTTP2_PROTOCOL_ERROR);
    } else body.end();
  });
  stream.once("close", () => body.writableEnded || body.destroy());
  return { stream: body, length };
}

function fieldsOf(response: EdgeResponse, isHead: boolean): OutgoingHttpHeaders {
  const headers = omitHeaders(framedHeaders(response, isHead), (name) => FORBIDDEN.includes(name));
  const fields: Record<string, string | string[] | number> = Object.assign(Object.create(null), {
    ":status": response.status,
  });
  for (let i = 0; i < headers.length; i += 2) {
    const [name, value] = [(headers[i] as string).toLowerCase(), headers[i + 1] as string];
    const earlier = fields[name];
    if (name === "set-cookie") fields[name] = [...((earlier as string[] | undefined) ?? []), value];
    else fields[name] = earlier === undefined ? value : `${earlier}, ${value}`;
  }
  return fields;
}

function respond(stream: ServerHttp2Stream, response: EdgeResponse, isHead: boolean): void {
  if (stream.destroyed || stream.closed) {
    discardBody(response.body);
    return;
  }
  const sent = contentOf(response, isHead);
  stream.respond(fieldsOf(response, isHead), { endStream: sent === undefined });
  // RFC 9113 section 8.1: this tells a client that is still sending that it can stop.
  const finish = (): void => void (stream.readableEnded || stream.endAfterHeaders || stream.close());
  if (sent === undefined) return void finish();
  stream.once("finish", finish);

  if (!("stream" in sent)) {
    stream.setTimeout(STALLED_READER_MS, () => stream.close(constants.NGHTTP2_CANCEL));
    if (sent.length < LARGE_BODY_BYTES) return void stream.end(sent);
  }
  const source = "stream" in sent ? sent.stream : Readable.from(pieces(sent), { objectMode: false });
  // A body that breaks off must not look complete.
  source.on("error", () => undefined);
  onBreak(source, () => stream.destroy(new Error("it broke off")));
  stream.on("close", () => source.readableEnded || source.destroy());
  source.pipe(stream);
}

function* pieces(body: Uint8Array): Generator<Uint8Array> {
  for (let start = 0; start < body.length; start += LARGE_BODY_BYTES)
    yield body.subarray(start, start + LARGE_BODY_BYTES);
}
