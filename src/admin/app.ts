import { Readable } from "node:stream";
import { Hono } from "hono/tiny";
import { endToEndHeaders } from "../http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../http/message.ts";

export interface AdminServices {
  isServing(): boolean;
}

/** The admin listener's routes. */
export function adminHandler({ isServing }: AdminServices): (request: EdgeRequest) => Promise<EdgeResponse> {
  const app = new Hono();
  app.get("/healthz", (context) => (isServing() ? context.text("ok\n") : context.text("not serving\n", 503)));

  return async (request) => {
    const response = await app.fetch(toFetchRequest(request));
    const body = new Uint8Array(await response.arrayBuffer());
    return { status: response.status, headers: endToEndHeaders([...response.headers].flat()), body };
  };
}

function toFetchRequest({ method, path, query, headers, body }: EdgeRequest): Request {
  const fetchHeaders = new Headers();
  for (let i = 0; i < headers.length; i += 2) fetchHeaders.append(headers[i] as string, headers[i + 1] as string);
  const stream = body !== undefined && "stream" in body && method !== "GET" && method !== "HEAD" ? body.stream : null;
  const init = { method, headers: fetchHeaders, body: stream && Readable.toWeb(stream), duplex: "half" };
  return new Request(`http://admin${path}${query}`, init as RequestInit);
}
