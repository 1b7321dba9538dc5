import { linearRegex, quoted, type TextMatcher } from "../linear-regex.ts";

const WILDCARDS: Record<string, string> = { "*": ".*", "+": ".+", "?": ".?" };
const PLACEHOLDER = /\{[^{}]*\}/g;
const SEGMENT = "[a-zA-Z0-9_\\-.~%!$&'()*+,;=@:]+";

/** Matches whole texts. */
export function globMatcher(glob: string): TextMatcher {
  if (glob === "*") return () => true;
  const pattern = glob.replace(
    /\\(.)|./gsu,
    (character, escaped) => WILDCARDS[character] ?? quoted(escaped ?? character),
  );
  return linearRegex(`(?s)^${pattern}$`);
}

/** The pattern of a mapping rule. `query` has no `?`. */
export function ruleMatcher(pattern: string): (path: string, query: string) => boolean {
  const [start = "", ...rest] = pattern.split("?");
  const isExact = rest.length > 0 && pattern.endsWith("$");
  const matchesPath = linearRegex(`^(?:${start.replace(/\/{2,}/g, "/").replace(PLACEHOLDER, () => SEGMENT)})`);
  const written = rest
    .join("?")
    .slice(0, isExact ? -1 : undefined)
    .split("&")
    .filter(Boolean);
  const terms = written.map((term, index) => {
    const end = isExact && index === written.length - 1 ? "$" : "";
    return linearRegex(`^${term.split(PLACEHOLDER).map(quoted).join(SEGMENT)}${end}`);
  });
  return (path, query) => matchesPath(path.replace(/\/{2,}/g, "/")) && eachHasItsOwn(terms, query.split("&"));
}

/** Whether every term can be given a pair of its own, found by augmenting paths. */
function eachHasItsOwn(terms: readonly TextMatcher[], pairs: readonly string[]): boolean {
  const candidates = terms.map((matches) => pairs.flatMap((pair, index) => (matches(pair) ? [index] : [])));
  const owners = new Map<number, number>();
  const place = (term: number, tried: Set<number>): boolean =>
    (candidates[term] ?? []).some((pair) => {
      if (tried.has(pair)) return false;
      const owner = owners.get(pair);
      if (owner !== undefined && !place(owner, tried.add(pair))) return false;
      owners.set(pair, term);
      return true;
    });
  return terms.every((_, term) => place(term, new Set()));
}
