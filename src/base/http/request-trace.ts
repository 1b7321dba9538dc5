/** What is recorded of one request for `edged test` and for trying a request in the dashboard. Plain data. */

import * as v from "valibot";

export const headerLines = v.array(v.tuple([v.string(), v.string()]));

/** A request or a response as it stood at one point. */
export const message = v.object({
  /** The method and the URL, or the status. */
  line: v.string(),
  headers: headerLines,
  /** The start of as much of the body as was read. */
  body: v.string(),
});

const hookState = v.object({
  request: headerLines,
  response: headerLines,
  properties: v.record(v.string(), v.string()),
});

/** One callback of a Wasm filter. */
const hookRun = v.object({
  name: v.string(),
  /** Null when the guest does not export it, or it returns nothing. */
  returned: v.nullable(v.number()),
  logs: v.array(v.string()),
  before: hookState,
  after: hookState,
});

const stop = v.object({
  kind: v.picklist(["policy", "filter", "flare", "origin"]),
  name: v.string(),
  /** Until the head of its response, without the time of the stops after it. */
  ms: v.number(),
  request: message,
  /** What it sent on and got back, unless it answered by itself. */
  forwarded: v.nullable(message),
  received: v.nullable(message),
  response: v.nullable(message),
  /** Why the node answered in its place. */
  error: v.nullable(v.string()),
  logs: v.array(v.object({ level: v.string(), message: v.string() })),
  hooks: v.array(hookRun),
});

export const requestTrace = v.object({
  site: v.nullable(v.string()),
  route: v.nullable(v.string()),
  stops: v.array(stop),
});

export type Lines = v.InferOutput<typeof headerLines>;
export type Message = v.InferOutput<typeof message>;
export type HookState = v.InferOutput<typeof hookState>;
export type HookRun = v.InferOutput<typeof hookRun>;
export type Stop = v.InferOutput<typeof stop>;
export type RequestTrace = v.InferOutput<typeof requestTrace>;

/** What differs between two messages, as lines that start with `-` or `+`. */
export function changesBetween(before: Message, after: Message): string[] {
  const linesOf = ({ line, headers, body }: Message): string[] => [
    line,
    ...headers.map((pair) => pair.join(": ")),
    ...(body ? [`body: ${body}`] : []),
  ];
  const [old, current] = [linesOf(before), linesOf(after)];
  return [
    ...old.filter((line) => !current.includes(line)).map((line) => `- ${line}`),
    ...current.filter((line) => !old.includes(line)).map((line) => `+ ${line}`),
  ];
}
