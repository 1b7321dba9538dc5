import type { ClientRequest } from "node:http";

/**
 * Deno sends any request again when its pooled connection closes, even a POST or one that was cancelled, unless it
 * believes that it already has. Bun ignores the mark.
 */
export function withoutSilentReplay(request: ClientRequest): ClientRequest {
  return Object.assign(request, { _retrying: true });
}
