import type { Usage } from "../../guests/workers/versions.ts";
import type { TrafficCounts } from "./traffic.ts";

/** What gateway threads have counted since the node started. Each counts for itself, and a reader gets the sum. */
export interface Statistics {
  traffic: TrafficCounts;
  /** These three are by site and name. */
  flares: Map<string, Usage>;
  filters: Map<string, Usage>;
  /** Each by status. */
  rejections: Map<string, Map<number, number>>;
}

/** Adds two values of one shape, made of numbers, arrays, maps and plain objects. Neither is changed. */
export function addUp<T>(a: T, b: T | undefined): T {
  if (b === undefined) return a;
  if (typeof a === "number") return (a + (b as number)) as T;
  if (Array.isArray(a)) return a.map((item, index) => addUp(item, (b as unknown[])[index])) as T;
  if (a instanceof Map) {
    const sum = new Map(b as Map<unknown, unknown>);
    for (const [key, value] of a) sum.set(key, addUp(value, sum.get(key)));
    return sum as T;
  }
  const entries = Object.entries(a as object).map(([key, value]) => [key, addUp(value, (b as T)[key as keyof T])]);
  return Object.fromEntries(entries);
}
