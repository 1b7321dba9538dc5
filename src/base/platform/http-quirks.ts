import type { ClientRequest } from "node:http";

/**
 * Deno sends any request again when its pooled connection closes, even a POST or one that was cancelled, unless it
 * believes that it already has. Bun ignores the mark.
 */
export function withoutSilentReplay(request: ClientRequest): ClientRequest {
  return Object.assign(request, { _retrying: true });
}

/** By default a head's lines after the thousandth are dropped in silence, even the one that frames its body. */
export function keepingEveryLine(request: ClientRequest): ClientRequest {
  request.maxHeadersCount = 0;
  return request;
}
