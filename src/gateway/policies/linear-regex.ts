import { RE2JS } from "re2js";
import { messageOf } from "../../base/errors.ts";

export type TextMatcher = (text: string) => boolean;

/** RE2 takes time in proportion to the text whatever the pattern, so it may run on a gateway thread. */
export function linearRegex(pattern: string, ignoreCase = false): TextMatcher {
  try {
    const regex = RE2JS.compile(pattern, ignoreCase ? RE2JS.CASE_INSENSITIVE : 0);
    return (input) => regex.matcher(input).find();
  } catch (error) {
    throw new Error(`is not a regular expression in RE2's syntax: ${messageOf(error)}`);
  }
}

export function quoted(literal: string): string {
  return RE2JS.quote(literal);
}
