import type { Context } from "hono";
import { HTTPException } from "hono/http-exception";
import { Hono } from "hono/tiny";
import * as v from "valibot";
import { codeOf, messageOf, NotFoundError, OperatorError, systemReason, UsageError } from "../../base/errors.ts";
import type { StreamBody } from "../../base/http/body.ts";
import { EDGE_ERRORS, EdgeError } from "../../base/http/edge-error.ts";
import { endToEndHeaders, getHeader } from "../../base/http/headers.ts";
import type { EdgeRequest, EdgeResponse } from "../../base/http/message.ts";
import { readBody } from "../../base/http/read-body.ts";
import { COMMIT_FAILURE } from "../../stores/protocol.ts";
import { bearerOf, isSameToken } from "./access.ts";
import { API, type Endpoint, type Operation, routeOf } from "./api.ts";
import { serveDashboard } from "./dashboard.ts";
import { deployHandlers, secretHandlers } from "./handlers/deploy.ts";
import { fleetHandlers } from "./handlers/fleet.ts";
import { namedStoreHandlers } from "./handlers/named-stores.ts";
import { operationHandlers } from "./handlers/operations.ts";
import { storeHandlers } from "./handlers/stores.ts";
import { tryHandlers } from "./handlers/try.ts";
import { renderMetrics } from "./metrics.ts";
import type { AdminServices, Handlers, Upload } from "./services.ts";
import { Sessions } from "./sessions.ts";

const MAX_JSON_BYTES = 64 * 1024;
const UPLOAD_TIMEOUT_MS = 10 * 60_000;
const DISK_FAULTS = ["ENOSPC", "EDQUOT", "EROFS", "EPERM", "EIO"];
const COMMON_HEADERS = ["cache-control", "no-store", "x-content-type-options", "nosniff"];

/** Bodies bypass Hono in both directions, as the node's own streams. */
interface Exchange {
  request: EdgeRequest;
  stream?: StreamBody;
}

/** The admin listener's routes. Every failure is `{"error": "…"}`. */
export function adminHandler(services: AdminServices, token: string): (request: EdgeRequest) => Promise<EdgeResponse> {
  const sessions = new Sessions();
  const app = new Hono();
  app.get("/healthz", (c) => (services.isServing() ? c.text("ok\n") : c.text("not serving\n", 503)));
  app.get("/metrics", async (c) =>
    c.body(await renderMetrics(services), 200, { "content-type": "text/plain; version=0.0.4; charset=utf-8" }),
  );
  app.get("/openapi.json", async (c) =>
    c.json((await import("../../../config/openapi.json", { with: { type: "json" } })).default),
  );
  serveDashboard(app);

  app.use(async (c, next) => {
    // No cookie authorises anything and no CORS header is ever sent, so this is a second lock on the same door.
    if (isCrossOrigin((c.env as Exchange).request))
      throw new HTTPException(403, { message: "the request is from a page of another origin" });
    await next();
  });
  app.post("/session", async (c) => {
    const { code } = check(v.object({ code: v.string() }), await jsonBody(c));
    if (sessions.codes.spend(code)) return c.json({ token: sessions.tokens.issue() });
    throw new HTTPException(401, { message: 'this link has been used or has expired; run "edged dashboard" again' });
  });
  app.use("/v1/*", async (c, next) => {
    const offered = bearerOf(c.req.header("authorization"));
    if (offered !== undefined && (isSameToken(offered, token) || sessions.tokens.isValid(offered))) return next();
    const error = "the admin token is missing or wrong; it is in admin.token in the node's data directory";
    return c.json({ error }, 401, { "www-authenticate": "Bearer" });
  });
  addOperations(app, {
    ...operationHandlers(services),
    ...fleetHandlers(services),
    ...deployHandlers(services),
    ...secretHandlers(services),
    ...storeHandlers(services),
    ...tryHandlers(services),
    ...namedStoreHandlers(services),
    signInCode: () => ({ code: sessions.codes.issue() }),
  });

  app.notFound((c) => c.json({ error: "there is no such route" }, 404));
  app.onError((error, c) => {
    if (error.name === COMMIT_FAILURE || DISK_FAULTS.includes(String(codeOf(error)))) {
      return c.json({ error: `the node cannot write: ${systemReason(error)}; check the disk of node.data_dir` }, 503);
    }
    const status = statusOf(error);
    if (status !== 500) return Response.json({ error: error.message }, { status });
    services.log.throttled("admin", "error", `an admin request failed: ${messageOf(error)}`);
    return c.json({ error: `the node failed: ${messageOf(error)}` }, 500);
  });

  return async (request) => {
    const exchange: Exchange = { request };
    const response = await app.fetch(toFetchRequest(request), exchange);
    const headers = [...endToEndHeaders([...response.headers].flat()), ...COMMON_HEADERS];
    return { status: response.status, headers, body: exchange.stream ?? new Uint8Array(await response.arrayBuffer()) };
  };
}

function addOperations(app: Hono, handlers: Handlers): void {
  for (const name of Object.keys(API) as Operation[]) {
    const { method, path, inBody } = routeOf(name);
    const { input, media }: Endpoint = API[name];
    const handle = handlers[name] as (input: unknown, upload: Upload) => unknown;
    app.on(method, path, async (c) => {
      const result = await handle(check(input, inBody ? await jsonBody(c) : c.req.query()), uploadOf(c));
      if (media === undefined) return Response.json(result);
      (c.env as Exchange).stream = result as StreamBody;
      return c.body(null, 200, { "content-type": media });
    });
  }
}

function uploadOf(c: Context): Upload {
  return async (maxBytes, what) => {
    const { body } = (c.env as Exchange).request;
    return readBody(body, {
      maxBytes,
      timeoutMs: UPLOAD_TIMEOUT_MS,
      tooLarge: `${what} is larger than the limit of ${maxBytes} bytes`,
      late: `${what} did not arrive in time`,
    });
  };
}

/** No body at all is an empty object. */
async function jsonBody(c: Context): Promise<unknown> {
  const text = new TextDecoder().decode(await uploadOf(c)(MAX_JSON_BYTES, "the request"));
  return check(v.pipe(v.string(), v.parseJson()), text || "{}");
}

function check<Schema extends v.GenericSchema>(schema: Schema, input: unknown): v.InferOutput<Schema> {
  const result = v.safeParse(schema, input);
  if (result.success) return result.output;
  const field = v.getDotPath(result.issues[0]);
  // Never the value, which may be a secret.
  throw new UsageError(field ? `"${field}" is missing, unknown or invalid` : "the body must be a JSON object");
}

function statusOf(error: Error): number {
  if (error instanceof HTTPException) return error.status;
  if (error instanceof EdgeError) return EDGE_ERRORS[error.code][0];
  if (error instanceof UsageError) return 400;
  if (error instanceof NotFoundError) return 404;
  return error instanceof OperatorError ? 409 : 500;
}

function isCrossOrigin({ headers, authority }: EdgeRequest): boolean {
  // A browser's own verdict holds behind a proxy too, where Host may have been rewritten.
  const site = getHeader(headers, "sec-fetch-site");
  if (site !== undefined) return site !== "same-origin" && site !== "none";
  const origin = getHeader(headers, "origin");
  return origin !== undefined && URL.parse(origin)?.host !== authority.toLowerCase();
}

function toFetchRequest({ method, path, query, headers }: EdgeRequest): Request {
  const authorization = getHeader(headers, "authorization") ?? "";
  // HEAD is answered as GET, so that the length is right. The listener leaves the body out.
  return new Request(`http://admin${path}${query}`, {
    method: method === "HEAD" || method === "TRACE" ? "GET" : method,
    headers: { authorization },
  });
}
