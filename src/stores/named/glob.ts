type Token = "*" | ((character: string) => boolean);

/** A pattern as Redis has it: `*`, `?`, `[a-c]`, `[^a]` and `\`. Matching takes at most text × pattern steps. */
export class Glob {
  /** What everything that matches starts with. */
  readonly prefix: string;
  private readonly tokens: Token[] = [];

  constructor(pattern: string) {
    let prefix = "";
    let isLiteral = true;
    for (const [token, escaped, negated, set] of pattern.matchAll(/\\(.)|\[(\^?)((?:\\.|[^\]\\])*)\]|./gsu)) {
      isLiteral &&= set === undefined && token !== "*" && token !== "?";
      if (isLiteral) prefix += escaped ?? token;
      if (set !== undefined) this.tokens.push(setOf(set, negated === "^"));
      else if (token === "*") this.tokens.push("*");
      else this.tokens.push((character) => token === "?" || character === (escaped ?? token));
    }
    this.prefix = prefix;
  }

  matches(text: string): boolean {
    const { tokens } = this;
    const characters = [...text];
    let [next, lastStar, retryAt] = [0, -1, 0];
    for (let at = 0; at < characters.length; ) {
      const token = tokens[next];
      if (token === "*") [lastStar, retryAt] = [next++, at];
      else if (token?.(characters[at] as string)) [next, at] = [next + 1, at + 1];
      else if (lastStar >= 0) [next, at] = [lastStar + 1, ++retryAt];
      else return false;
    }
    return tokens.slice(next).every((token) => token === "*");
  }
}

function setOf(set: string, negated: boolean): Token {
  const ranges = Array.from(
    set.matchAll(/\\?(.)(?:-\\?(.))?/gsu),
    ([, from = "", to = from]) => [from, to].sort() as [string, string],
  );
  return (character) => ranges.some(([from, to]) => character >= from && character <= to) !== negated;
}
