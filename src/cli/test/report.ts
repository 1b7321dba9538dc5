import { printable } from "../../base/telemetry/format.ts";
import { shown } from "./compare.ts";
import type { Result, StepResult } from "./run.ts";

const MAX_LOG_LINES = 30;
const LABELS = { passed: "pass", failed: "FAIL", empty: "EMPTY", invalid: "ERROR" } as const;

function indented(text: string): string[] {
  return text.split("\n").map((line) => `  ${printable(line)}`);
}

function stepDetails({ name, differences, response, stops }: StepResult): string {
  const said = stops.flatMap((stop) =>
    [...stop.logs.map(({ message }) => message), ...(stop.error === null ? [] : [stop.error])].map(
      (line) => `${stop.name}: ${line}`,
    ),
  );
  const answer = response && `response: ${response.status} ${shown(response.body)}`;
  return [name, ...[...differences, ...(answer ? [answer] : []), ...said.slice(-MAX_LOG_LINES)].flatMap(indented)].join(
    "\n",
  );
}

/** Why a scenario did not pass. Without expectations, every step is shown. */
function details({ outcome, faults, steps }: Result): string[] {
  return [
    ...steps.filter(({ differences }) => differences.length > 0 || outcome === "empty").map(stepDetails),
    ...faults,
  ].flatMap(indented);
}

export function describe(result: Result): string {
  const { outcome, file, name, ms } = result;
  return [
    printable(`${LABELS[outcome].padEnd(5)} ${file}${name === file ? "" : `: ${name}`} (${ms} ms)`),
    ...details(result),
  ].join("\n");
}

export function countsOf(results: readonly Result[]): Record<Result["outcome"], number> {
  const counts = { passed: 0, failed: 0, empty: 0, invalid: 0 };
  for (const { outcome } of results) counts[outcome]++;
  return counts;
}

export function summarise(results: readonly Result[]): string {
  const { passed, failed, empty, invalid } = countsOf(results);
  return [
    `${passed} of ${results.length} passed`,
    failed && `${failed} failed`,
    empty && `${empty} asserted nothing`,
    invalid && `${invalid} could not be run`,
  ]
    .filter(Boolean)
    .join(", ");
}

function xml(text: string): string {
  return text
    .toWellFormed()
    .replace(/[\ufffe\uffff]/g, "\ufffd")
    .replace(/[<>&"]/g, (character) => `&#${character.charCodeAt(0)};`);
}

export function junit(results: readonly Result[]): string {
  const { failed, empty, invalid } = countsOf(results);
  const cases = results.map((result) => {
    const tag = { passed: undefined, failed: "failure", empty: "failure", invalid: "error" }[result.outcome];
    const lines = details(result);
    const content = tag ? `<${tag} message="${xml(lines[0]?.trim() ?? "")}">${xml(lines.join("\n"))}</${tag}>` : "";
    return `    <testcase classname="${xml(printable(result.file))}" name="${xml(printable(result.name))}" time="${result.ms / 1000}">${content}</testcase>`;
  });
  const suite = `  <testsuite name="edged" tests="${results.length}" failures="${failed + empty}" errors="${invalid}">`;
  return [
    '<?xml version="1.0" encoding="UTF-8"?>',
    "<testsuites>",
    suite,
    ...cases,
    "  </testsuite>",
    "</testsuites>",
    "",
  ].join("\n");
}
