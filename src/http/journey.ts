/** What is recorded of one request for `edged test` and for trying a request in the dashboard. Plain data. */

export type Lines = [name: string, value: string][];

/** A request or a response as it stood at one point. */
export interface Message {
  /** The method and the URL, or the status. */
  line: string;
  headers: Lines;
  /** The start of as much of the body as was read. */
  body: string;
}

export interface HookState {
  request: Lines;
  response: Lines;
  properties: Record<string, string>;
}

/** One callback of a Wasm filter. */
export interface HookRun {
  name: string;
  /** Null when the guest does not export it, or it returns nothing. */
  returned: number | null;
  logs: string[];
  before: HookState;
  after: HookState;
}

export interface Stop {
  kind: "policy" | "filter" | "flare" | "origin";
  name: string;
  /** Until the head of its response, without the time of the stops after it. */
  ms: number;
  request: Message;
  /** What it sent on and got back, unless it answered by itself. */
  forwarded: Message | null;
  received: Message | null;
  response: Message | null;
  /** Why the node answered in its place. */
  error: string | null;
  logs: { level: string; message: string }[];
  hooks: HookRun[];
}

export interface Journey {
  site: string | null;
  route: string | null;
  stops: Stop[];
}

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
