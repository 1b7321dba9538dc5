import type { EdgeErrorCode } from "../base/http/edge-error.ts";
import { countOf, type Histogram, increment, newHistogram, observe, quantileMs } from "../base/telemetry/metrics.ts";

const HISTORY_SECONDS = 300;

export interface SiteTraffic {
  statuses: Map<number, number>;
  errors: Map<EdgeErrorCode, number>;
  latency: Histogram;
}

interface Second {
  /** By the steady clock. */
  at: number;
  failures: number;
  latency: Histogram;
}

export interface TrafficSample {
  time: number;
  requests: number;
  errors: number;
  p50_ms: number | null;
  p99_ms: number | null;
}

/** Counts of requests since the start, by site, and for the last minutes, by second. */
export class Traffic {
  /** Requests that no site took are under the empty name. */
  readonly sites = new Map<string, SiteTraffic>();
  private readonly seconds: Second[] = [];

  /** Forgets sites that are gone, which bounds the labels. */
  keepOnly(names: readonly string[]): void {
    const kept = new Set([...names, ""]);
    for (const name of this.sites.keys()) if (!kept.has(name)) this.sites.delete(name);
  }

  of(site: string): SiteTraffic {
    const traffic = this.sites.get(site) ?? { statuses: new Map(), errors: new Map(), latency: newHistogram() };
    this.sites.set(site, traffic);
    return traffic;
  }

  /** Returns how long the request has taken. */
  record(site: SiteTraffic, startedAt: number, status: number, error: EdgeErrorCode | undefined): number {
    const now = performance.now();
    const at = Math.floor(now / 1000);
    let second = this.seconds[at % HISTORY_SECONDS];
    if (second?.at !== at) {
      second = { at, failures: 0, latency: newHistogram() };
      this.seconds[at % HISTORY_SECONDS] = second;
    }
    if (status >= 500) second.failures++;
    observe(second.latency, now - startedAt);
    observe(site.latency, now - startedAt);
    increment(site.statuses, status);
    if (error) increment(site.errors, error);
    return now - startedAt;
  }

  /** One sample for each whole second, oldest first. */
  history(): TrafficSample[] {
    const current = Math.floor(performance.now() / 1000);
    const wallOffset = Math.round((Date.now() - performance.now()) / 1000);
    const first = Math.max(0, current - HISTORY_SECONDS + 1);
    return Array.from({ length: current - first }, (_, index) => {
      const at = first + index;
      const found = this.seconds[at % HISTORY_SECONDS];
      const { failures, latency } = found?.at === at ? found : { failures: 0, latency: newHistogram() };
      const quantiles = { p50_ms: quantileMs(latency, 0.5), p99_ms: quantileMs(latency, 0.99) };
      return { time: at + wallOffset, requests: countOf(latency), errors: failures, ...quantiles };
    });
  }
}
