import { EdgeError } from "../../base/http/edge-error.ts";
import { type EdgeRequest, type EdgeResponse, failureResponse } from "../../base/http/message.ts";
import type { Logger } from "../../base/telemetry/log.ts";

/** Answers every request, failed ones too. */
export type RequestHandler = (request: EdgeRequest) => Promise<EdgeResponse>;

/** Gives `handler` the request that `read` makes, unless `read` refuses it or it is about no site. */
export function dispatch(read: () => EdgeRequest, handler: RequestHandler, log: Logger): Promise<EdgeResponse> {
  try {
    const request = read();
    return request.path === "*" ? Promise.resolve(serverOptions()) : handler(request);
  } catch (error) {
    return error instanceof EdgeError ? Promise.resolve(refusal(error, log)) : Promise.reject(error);
  }
}

/** `OPTIONS *` is a ping of the server as a whole (RFC 9110 section 9.3.7). */
export function serverOptions(): EdgeResponse {
  return { status: 200, headers: [], body: undefined };
}

/** The answer to what never became a request. */
export function refusal(error: EdgeError, log: Logger): EdgeResponse {
  log.throttled(error.code, "info", error.message, { error: error.code });
  return failureResponse(error);
}
