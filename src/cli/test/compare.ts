/** Holds what came back against what a step expects. Each difference is text of one or more lines. */
import { isDeepStrictEqual } from "node:util";
import type { Lines } from "../../base/http/request-trace.ts";
import type { Expectation } from "./scenario.ts";

const EXCERPT = 300;

export interface Answer {
  status: number;
  headers: Lines;
  body: string;
}

export function shown(value: unknown, from = 0): string {
  if (value === undefined) return "nothing";
  const text =
    typeof value === "string"
      ? JSON.stringify(value.slice(from, from + EXCERPT))
      : JSON.stringify(value).slice(0, EXCERPT);
  return `${from > 0 ? "…" : ""}${text}${typeof value === "string" && value.length > from + EXCERPT ? "…" : ""}`;
}

export function difference(what: string, expected: unknown, actual: unknown): string {
  let same = 0;
  if (typeof expected === "string" && typeof actual === "string")
    while (same < expected.length && expected[same] === actual[same]) same++;
  // Long texts are shown from just before where they part.
  const from = same > EXCERPT / 2 ? same - 40 : 0;
  return `${what}\n  expected: ${shown(expected, from)}\n  actual:   ${shown(actual, from)}`;
}

/** Objects may have more keys than are expected. */
function* jsonDifferences(expected: unknown, actual: unknown, path: string): Generator<string> {
  const isObject = (value: unknown): value is Record<string, unknown> => typeof value === "object" && value !== null;
  const isSameShape =
    isObject(expected) &&
    isObject(actual) &&
    (Array.isArray(expected) ? Array.isArray(actual) && actual.length === expected.length : !Array.isArray(actual));
  if (isSameShape)
    for (const key of Object.keys(expected)) yield* jsonDifferences(expected[key], actual[key], `${path}.${key}`);
  else if (!isDeepStrictEqual(expected, actual)) yield difference(path, expected, actual);
}

function* bodyDifferences(expect: Expectation, body: string): Generator<string> {
  if (expect.body !== undefined && expect.body !== body) yield difference("body", expect.body, body);
  for (const part of expect.body_contains ?? [])
    if (!body.includes(part)) yield difference("body does not contain", part, body);
  if (expect.body_matches !== undefined && !RegExp(expect.body_matches).test(body))
    yield difference("body does not match", expect.body_matches, body);
  if (expect.json === undefined) return;
  try {
    yield* jsonDifferences(expect.json, JSON.parse(body), "json");
  } catch {
    yield difference("body is not JSON", expect.json, body);
  }
}

export function* answerDifferences(expect: Expectation, { status, headers, body }: Answer): Generator<string> {
  const valuesOf = (name: string): string[] =>
    headers.flatMap(([other, value]) => (other === name.toLowerCase() ? [value] : []));
  if (expect.status !== undefined && expect.status !== status) yield difference("status", expect.status, status);
  for (const [name, wanted] of Object.entries(expect.headers ?? {})) {
    const values = valuesOf(name);
    // Repeated lines are one list. FastEdge leaves a removed header empty, and edged takes it away.
    const normal = (list: string[]): string =>
      name.toLowerCase() === "transfer-encoding" ? list.join(", ").toLowerCase() : list.join(", ");
    const holds = wanted === null ? values.length === 0 : normal(wanted) === normal(values);
    if (!holds)
      yield difference(`header ${name}`, wanted?.join(", "), values.length > 0 ? values.join(", ") : undefined);
  }
  for (const [name, pattern] of Object.entries(expect.headers_match ?? {})) {
    const value = valuesOf(name).join(", ");
    if (!RegExp(pattern).test(value)) yield difference(`header ${name} does not match`, pattern, value);
  }
  const [type] = valuesOf("content-type");
  if (expect.content_type !== undefined && !type?.includes(expect.content_type))
    yield difference("content type", expect.content_type, type);
  yield* bodyDifferences(expect, body);
}

export function missingLogs({ logs = [] }: Expectation, lines: readonly string[]): string[] {
  return logs.filter((wanted) => !lines.some((line) => line.includes(wanted)));
}
