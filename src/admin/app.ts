import { Readable } from "node:stream";
import { bodyLimit } from "hono/body-limit";
import { HTTPException } from "hono/http-exception";
import { Hono } from "hono/tiny";
import type { ClusterService } from "../cluster/service.ts";
import { messageOf, OperatorError } from "../errors.ts";
import { endToEndHeaders } from "../http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../http/message.ts";
import type { Logger } from "../telemetry/log.ts";
import { isAuthorised } from "./access.ts";
import { fleetRoutes } from "./fleet-routes.ts";
import type { NodeStatus } from "./status.ts";

const MAX_BODY_BYTES = 64 * 1024;

export interface AdminServices {
  token: string;
  log: Logger;
  cluster: ClusterService | undefined;
  isServing(): boolean;
  status(): Promise<NodeStatus>;
}

/** The admin listener's routes. Every failure under `/v1/` is `{"error": "…"}`. */
export function adminHandler(services: AdminServices): (request: EdgeRequest) => Promise<EdgeResponse> {
  const app = new Hono();
  app.get("/healthz", (c) => (services.isServing() ? c.text("ok\n") : c.text("not serving\n", 503)));

  app.use("/v1/*", async (c, next) => {
    if (isAuthorised(c.req.header("authorization"), services.token)) return next();
    const error = "the admin token is missing or wrong; it is in admin.token in the node's data directory";
    return c.json({ error }, 401, { "www-authenticate": "Bearer" });
  });
  const tooLarge = `the request is over ${MAX_BODY_BYTES} bytes`;
  app.use("/v1/*", bodyLimit({ maxSize: MAX_BODY_BYTES, onError: (c) => c.json({ error: tooLarge }, 413) }));
  app.get("/v1/status", async (c) => c.json(await services.status()));
  app.route("/v1", fleetRoutes(services.cluster));

  app.notFound((c) => c.json({ error: "there is no such route" }, 404));
  app.onError((error, c) => {
    if (error instanceof HTTPException) return c.json({ error: error.message }, error.status);
    if (error instanceof OperatorError) return c.json({ error: error.message }, 409);
    services.log.throttled("admin", "error", `an admin request failed: ${messageOf(error)}`);
    return c.json({ error: "the node failed; its log says why" }, 500);
  });

  return async (request) => {
    const response = await app.fetch(toFetchRequest(request));
    const body = new Uint8Array(await response.arrayBuffer());
    return { status: response.status, headers: endToEndHeaders([...response.headers].flat()), body };
  };
}

function toFetchRequest({ method, path, query, headers, body }: EdgeRequest): Request {
  const fetchHeaders = new Headers();
  for (let i = 0; i < headers.length; i += 2) fetchHeaders.append(headers[i] as string, headers[i + 1] as string);
  // HEAD is answered as GET, so that the length is right. The listener leaves the body out.
  const readOnly = ["GET", "HEAD", "TRACE"].includes(method);
  const stream = body !== undefined && "stream" in body && !readOnly ? Readable.toWeb(body.stream) : null;
  const init = { method: readOnly ? "GET" : method, headers: fetchHeaders, body: stream, duplex: "half" };
  return new Request(`http://admin${path}${query}`, init as RequestInit);
}
