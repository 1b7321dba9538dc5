/** The Prometheus text format. Every label's values come from the configuration or from a fixed set. */

export type Labels = Record<string, string | number>;

/** Upper bounds in milliseconds. A last bucket takes what is above them all. */
const BUCKETS_MS = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 10_000, 60_000] as const;

/** Plain data, so that it can cross between threads. */
export interface Histogram {
  counts: number[];
  sumMs: number;
}

export function newHistogram(): Histogram {
  return { counts: Array<number>(BUCKETS_MS.length + 1).fill(0), sumMs: 0 };
}

export function observe(histogram: Histogram, ms: number): void {
  let bucket = 0;
  while (ms > (BUCKETS_MS[bucket] ?? Number.POSITIVE_INFINITY)) bucket++;
  histogram.counts[bucket] = (histogram.counts[bucket] as number) + 1;
  histogram.sumMs += ms;
}

export function countOf({ counts }: Histogram): number {
  return counts.reduce((total, count) => total + count);
}

/** Estimates a quantile as Prometheus does, by a straight line through its bucket. Null when there is no sample. */
export function quantileMs(histogram: Histogram, fraction: number): number | null {
  let rank = countOf(histogram) * fraction;
  for (const [bucket, count] of histogram.counts.entries()) {
    const low = BUCKETS_MS[bucket - 1] ?? 0;
    if (count > 0 && rank <= count) return low + (((BUCKETS_MS[bucket] ?? low) - low) * rank) / count;
    rank -= count;
  }
  return null;
}

export function increment<Key>(counts: Map<Key, number>, key: Key): void {
  counts.set(key, (counts.get(key) ?? 0) + 1);
}

export class Exposition {
  private readonly lines: string[] = [];

  /** A name that ends in `_total` is a counter, and any other a gauge. */
  add(name: string, help: string, samples: number | Iterable<readonly [Labels, number]>): void {
    this.describe(name, name.endsWith("_total") ? "counter" : "gauge", help);
    for (const [labels, value] of typeof samples === "number" ? [[{}, samples] as const] : samples) {
      this.sample(name, labels, value);
    }
  }

  /** In seconds, as Prometheus wants. */
  addHistograms(name: string, help: string, histograms: Iterable<readonly [Labels, Histogram]>): void {
    this.describe(name, "histogram", help);
    for (const [labels, { counts, sumMs }] of histograms) {
      let total = 0;
      for (const [bucket, count] of counts.entries()) {
        total += count;
        const bound = BUCKETS_MS[bucket];
        this.sample(`${name}_bucket`, { ...labels, le: bound === undefined ? "+Inf" : bound / 1000 }, total);
      }
      this.sample(`${name}_sum`, labels, sumMs / 1000);
      this.sample(`${name}_count`, labels, total);
    }
  }

  toString(): string {
    return `${this.lines.join("\n")}\n`;
  }

  private describe(name: string, type: string, help: string): void {
    this.lines.push(`# HELP ${name} ${help}`, `# TYPE ${name} ${type}`);
  }

  private sample(name: string, labels: Labels, value: number): void {
    const escaped = (text: string): string => text.replace(/[\\"]/g, "\\$&").replaceAll("\n", "\\n");
    const pairs = Object.entries(labels).map(([label, text]) => `${label}="${escaped(String(text))}"`);
    this.lines.push(`${name}${pairs.length > 0 ? `{${pairs.join(",")}}` : ""} ${value}`);
  }
}
