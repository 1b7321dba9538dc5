const ROOT = 0;
const CODE_UNITS = 0x10000;

/** Strings by their prefixes. A step costs the same however many there are. */
export class Trie<Value> {
  private readonly edges = new Map<number, number>();
  private readonly values = new Map<number, Value>();
  private readonly branching = new Set<number>();

  get isEmpty(): boolean {
    return this.values.size === 0;
  }

  add(key: string, value: Value): void {
    let node = ROOT;
    for (let i = 0; i < key.length; i++) {
      const edge = node * CODE_UNITS + key.charCodeAt(i);
      this.branching.add(node);
      node = this.edges.get(edge) ?? this.edges.size + 1;
      this.edges.set(edge, node);
    }
    this.values.set(node, value);
  }

  /** Calls `found` for each key that starts at `start`, shortest first. Returns whether more text could give another. */
  walk(text: string, start: number, found: (end: number, value: Value) => void): boolean {
    let node: number | undefined = ROOT;
    for (let i = start; i < text.length; i++) {
      node = this.edges.get(node * CODE_UNITS + text.charCodeAt(i));
      if (node === undefined) return false;
      const value = this.values.get(node);
      if (value !== undefined) found(i + 1, value);
    }
    return this.branching.has(node);
  }
}
