import { getHeader, type HeaderList } from "./headers.ts";

const RUN_PREFIX = crypto.randomUUID().replaceAll("-", "").slice(0, 12);
const SUFFIXES = Array.from({ length: 1000 }, (_, number) => `${number}`.padStart(3, "0"));
let serial = 0;
let stem = "";

/** Writing a number as text is slow, so only its thousands are, once for every thousand IDs. */
function newRequestId(): string {
  if (serial % SUFFIXES.length === 0) stem = `${RUN_PREFIX}-${serial / SUFFIXES.length}`;
  return stem + SUFFIXES[serial++ % SUFFIXES.length];
}

/** The client's `X-Request-Id` if it is harmless in a log, or else a new one. */
export function requestIdOf(headers: HeaderList): string {
  const offered = getHeader(headers, "x-request-id");
  return offered !== undefined && /^[\w.:-]{1,128}$/.test(offered) ? offered : newRequestId();
}

/** The request's W3C trace context, if it has a valid one. edged makes no spans, so it passes it on as it is. */
export function traceHeaders(headers: HeaderList): HeaderList {
  const parent = getHeader(headers, "traceparent");
  if (
    parent === undefined ||
    !/^(?!ff)[0-9a-f]{2}-(?!0{32})[0-9a-f]{32}-(?!0{16})[0-9a-f]{16}-[0-9a-f]{2}(-|$)/.test(parent)
  ) {
    return [];
  }
  const state = getHeader(headers, "tracestate");
  return state === undefined ? ["traceparent", parent] : ["traceparent", parent, "tracestate", state];
}
