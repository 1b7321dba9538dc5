import { createHmac } from "node:crypto";
import { Trie } from "./trie.ts";

/** Positions that are tried between two looks at the clock, since nothing can interrupt a match on Bun. */
const STRIDE = 64;
const MAX_REMEMBERED_CHARACTERS = 1024 * 1024;
const MAX_MASKED_CHARACTERS = 64 * 1024 * 1024;

/** The work would take more than the policy may use, so the message cannot be let through. */
export class TooCostly extends Error {}

export interface MaskRule {
  regex: RegExp;
  type: "replace" | "hash";
  restore: boolean;
  value: string;
}

/** Each mask of one request with its original, or null where it has several. */
export type Originals = Map<string, string | null>;

class Finder {
  private readonly probe: RegExp;
  private readonly exact: RegExp;

  constructor({ source, flags }: RegExp) {
    this.probe = new RegExp(`[^]{0,${STRIDE - 1}}?(?=${source})|[^]{0,${STRIDE}}`, `${flags}y`);
    this.exact = new RegExp(source, `${flags}y`);
  }

  *matches(text: string, checkTime: () => void): Generator<RegExpExecArray> {
    const { probe, exact } = this;
    for (let position = 0; position < text.length; ) {
      checkTime();
      probe.lastIndex = position;
      // The probe always matches, unless the engine has given up backtracking. That must not pass for a clean text.
      if (!probe.test(text)) throw new TooCostly("a pattern backtracks too much");
      exact.lastIndex = probe.lastIndex;
      const match = exact.exec(text);
      if (match?.[0]) yield match;
      else if (!match && probe.lastIndex === position) throw new TooCostly("a pattern backtracks too much");
      const stalled = match?.[0] === "" ? String.fromCodePoint(text.codePointAt(probe.lastIndex) ?? 0).length : 0;
      position = (match ? exact.lastIndex : probe.lastIndex) + stalled;
    }
  }
}

function expand(template: string, match: RegExpExecArray): string {
  return template.replace(/\$(?:\$|\{(\w+)\}|(\w+))/g, (_, braced?: string, bare?: string) => {
    const name = braced ?? bare;
    if (name === undefined) return "$";
    return (/^\d+$/.test(name) ? match[Number(name)] : match.groups?.[name]) ?? "";
  });
}

function masksIn(text: string, originals: Originals, checkTime: () => void): Originals {
  const present: Originals = new Map();
  for (const [mask, original] of originals) {
    checkTime();
    if (text.includes(mask)) present.set(mask, original);
  }
  return present;
}

export class Masker {
  private readonly rules: (MaskRule & { finder: Finder })[];

  constructor(
    rules: readonly MaskRule[],
    private readonly hashKey: Uint8Array,
  ) {
    this.rules = rules.map((rule) => ({ ...rule, finder: new Finder(rule.regex) }));
  }

  /** Adds what can be restored to `originals`. */
  mask(text: string, originals: Originals, checkTime: () => void): string {
    let current = text;
    for (const [index, { finder, type, value, restore }] of this.rules.entries()) {
      // What this rule matches may hold the masks of those before it.
      let earlier: Restorer | undefined;
      const made: [mask: string, original: string][] = [];
      let [output, copied] = ["", 0];
      for (const match of finder.matches(current, checkTime)) {
        const mask =
          type === "hash"
            ? createHmac("sha256", this.hashKey).update(match[0]).digest("hex").slice(0, 32)
            : expand(value, match);
        output += current.slice(copied, match.index) + mask;
        copied = match.index + match[0].length;
        if (output.length > MAX_MASKED_CHARACTERS) throw new TooCostly("masking makes the text too long");
        if (!restore || mask === "") continue;
        if (index > 0) earlier ??= new Restorer(masksIn(current, originals, checkTime), checkTime);
        made.push([mask, earlier?.restore(match[0], true).text ?? match[0]]);
      }
      for (const [mask, original] of made) {
        originals.set(mask, !originals.has(mask) || originals.get(mask) === original ? original : null);
      }
      current = output + current.slice(copied);
    }
    return current;
  }
}

export class Restorer {
  private readonly masks = new Trie<string>();

  constructor(
    originals: Originals,
    private readonly checkTime: () => void,
    spell: (original: string) => string = (original) => original,
  ) {
    let characters = 0;
    for (const [mask, original] of originals) {
      if (original === null) continue;
      characters += mask.length;
      if (characters > MAX_REMEMBERED_CHARACTERS) throw new TooCostly("it has too many masks to restore");
      this.masks.add(mask, spell(original));
    }
  }

  /** The longest mask at each place wins. Unless `complete`, what may be the start of one is given back as `rest`. */
  restore(input: string, complete: boolean): { text: string; rest: string } {
    if (this.masks.isEmpty) return { text: input, rest: "" };
    let [text, copied, position, next, original] = ["", 0, 0, 0, ""];
    const found = (end: number, value: string): void => {
      [next, original] = [end, value];
    };
    while (position < input.length) {
      if (position % 4096 === 0) this.checkTime();
      if (this.masks.walk(input, position, found) && !complete) break;
      if (next <= position) position++;
      else [text, copied, position] = [text + input.slice(copied, position) + original, next, next];
    }
    return { text: text + input.slice(copied, position), rest: input.slice(position) };
  }
}
