const MAX_METRICS = 1000;
const MAX_NAME_LENGTH = 256;

export const METRIC_TYPES = ["counter", "gauge", "histogram"] as const;

export interface GuestMetric {
  type: (typeof METRIC_TYPES)[number];
  name: string;
  /** Of a histogram, the sum. */
  value: bigint;
  samples: number;
}

/** The metrics that one filter has defined. They outlive its instances and its versions. */
export class GuestMetrics {
  readonly all: GuestMetric[] = [];
  private readonly ids = new Map<string, number>();

  /** Returns its ID. Throws when there is no room. */
  define(type: GuestMetric["type"], name: string): number {
    const key = `${type} ${name}`;
    const known = this.ids.get(key);
    if (known !== undefined) return known;
    if (name.length > MAX_NAME_LENGTH || this.all.length >= MAX_METRICS) {
      throw new Error(`a filter may have ${MAX_METRICS} metrics, with names of up to ${MAX_NAME_LENGTH} characters`);
    }
    const id = this.all.push({ type, name, value: 0n, samples: 0 });
    this.ids.set(key, id);
    return id;
  }

  find(id: number): GuestMetric | undefined {
    return this.all[id - 1];
  }
}
