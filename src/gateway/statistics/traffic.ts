import type { EdgeErrorCode } from "../../base/http/edge-error.ts";
import { countOf, type Histogram, increment, newHistogram, observe, quantileMs } from "../../base/telemetry/metrics.ts";
import { clockEpoch, steadyNow } from "../../base/threads/steady-clock.ts";

const HISTORY_SECONDS = 300;

export interface SiteTraffic {
  statuses: Map<number, number>;
  errors: Map<EdgeErrorCode, number>;
  latency: Histogram;
}

interface Second {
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

export interface TrafficCounts {
  /** Requests that no site took are under the empty name. */
  sites: Map<string, SiteTraffic>;
  /** By the steady clock. */
  seconds: Map<number, Second>;
}

/** One thread's counts of requests since the start, by site, and for the last minutes, by second. */
export class Traffic {
  private readonly sites = new Map<string, SiteTraffic>();
  private readonly seconds = new Map<number, Second>();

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
    const now = steadyNow();
    const at = Math.floor(now / 1000);
    let second = this.seconds.get(at);
    if (!second) {
      second = { failures: 0, latency: newHistogram() };
      this.seconds.set(at, second);
      for (const earlier of this.seconds.keys()) if (earlier <= at - HISTORY_SECONDS) this.seconds.delete(earlier);
    }
    if (status >= 500) second.failures++;
    observe(second.latency, now - startedAt);
    observe(site.latency, now - startedAt);
    increment(site.statuses, status);
    if (error) increment(site.errors, error);
    return now - startedAt;
  }

  counts(): TrafficCounts {
    return { sites: this.sites, seconds: this.seconds };
  }
}

/** One sample for each whole second, oldest first. */
export function historyOf({ seconds }: TrafficCounts): TrafficSample[] {
  const current = Math.floor(steadyNow() / 1000);
  const wallOffset = Math.round(clockEpoch() / 1000);
  const first = Math.max(0, current - HISTORY_SECONDS + 1);
  return Array.from({ length: current - first }, (_, index) => {
    const { failures, latency } = seconds.get(first + index) ?? { failures: 0, latency: newHistogram() };
    const quantiles = { p50_ms: quantileMs(latency, 0.5), p99_ms: quantileMs(latency, 0.99) };
    return { time: first + index + wallOffset, requests: countOf(latency), errors: failures, ...quantiles };
  });
}
