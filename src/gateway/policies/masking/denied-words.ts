import { Trie } from "./trie.ts";

/** Segmenting a long text at once takes quadratic time on V8. */
const BLOCK_LENGTH = 2048;
/** Where a token ends may depend on this many characters after it, as in "don't" or in Chinese. */
const LOOKAHEAD = 4;

const segmenter = new Intl.Segmenter("en", { granularity: "word" });

/** Marks each position at which a token starts or ends. */
function boundariesOf(text: string, checkTime: () => void): Uint8Array {
  const marks = new Uint8Array(text.length + 1).fill(1, text.length);
  marks[0] = 1;
  for (let start = 0; start < text.length; ) {
    checkTime();
    const block = text.slice(start, start + BLOCK_LENGTH);
    const certain = start + BLOCK_LENGTH >= text.length ? block.length : BLOCK_LENGTH - 8 * LOOKAHEAD;
    let last = 0;
    for (const { index } of segmenter.segment(block)) {
      if (index === 0 || index > certain) continue;
      marks[start + index] = 1;
      last = index;
    }
    start += certain === block.length || last === 0 ? certain : last;
  }
  return marks;
}

/** Words and phrases that match from the start of a token to the end of one. */
export class DeniedWords {
  private readonly words = new Trie<true>();

  constructor(words: readonly string[]) {
    for (const word of words) this.words.add(word, true);
  }

  /**
   * Looks at `text` from `from` on; what is before is context. Returns "denied", or else how much of it is certainly
   * clean, which is all when it is `complete`.
   */
  check(text: string, from: number, complete: boolean, checkTime: () => void): "denied" | number {
    if (this.words.isEmpty) return text.length;
    const marks = boundariesOf(text, checkTime);
    const certain = complete ? text.length : text.length - LOOKAHEAD;
    let clean = text.length;
    let start = from;
    let denied = false;
    const found = (end: number): void => {
      if (end > certain) clean = Math.min(clean, start);
      else denied ||= marks[end] === 1;
    };
    for (; start < text.length && !denied; start++) {
      if (marks[start] !== 1 && start <= certain) continue;
      if (this.words.walk(text, start, found) && !complete) clean = Math.min(clean, start);
    }
    return denied ? "denied" : clean;
  }
}
