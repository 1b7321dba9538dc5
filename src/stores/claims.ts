import { setImmediate } from "node:timers";
import type { StoreBrowser } from "./browser.ts";
import { entrySize } from "./keys.ts";
import type { WriteGroup } from "./protocol.ts";

/** A key that only one caller may have until it expires. A site's keys are all of one length. */
export interface Claim {
  site: string;
  key: string;
  expiresAt: number;
  maxClaims: number;
}

export type ClaimResult = "claimed" | "taken" | "full";

/** Claims are spark of a site that no configuration can name. Those of one turn share a commit. */
export class Claims {
  private waiting: { claim: Claim; result: PromiseWithResolvers<ClaimResult> }[] = [];

  constructor(private readonly store: StoreBrowser & { write(...groups: WriteGroup[]): void }) {}

  /** Settles once the claim is on the disk. */
  claim(claim: Claim): Promise<ClaimResult> {
    const result = Promise.withResolvers<ClaimResult>();
    if (this.waiting.push({ claim, result }) === 1) setImmediate(() => this.commit());
    return result.promise;
  }

  private commit(): void {
    const batch = this.waiting.splice(0);
    const added = new Map<string, Map<string, number>>();
    const decide = ({ site: name, key, expiresAt, maxClaims }: Claim): ClaimResult => {
      const site = `~claims:${name}`;
      const own = added.get(site) ?? new Map<string, number>();
      if (own.has(key) || this.store.get("spark", site, key)) return "taken";
      if ((this.store.usage("spark", [site])[0] ?? 0) / entrySize(key, 0) + own.size >= maxClaims) return "full";
      added.set(site, own.set(key, expiresAt));
      return "claimed";
    };
    try {
      const results = batch.map(({ claim }) => decide(claim));
      const groups = Array.from(added, ([site, keys]): WriteGroup => {
        const spark: WriteGroup["spark"] = Array.from(keys, ([key, expiresAt]) => [
          key,
          { expiresAt, value: new Uint8Array(0) },
        ]);
        return { site, spark, plasma: [], idLease: 0 };
      });
      if (groups.length > 0) this.store.write(...groups);
      for (const [index, { result }] of batch.entries()) result.resolve(results[index] as ClaimResult);
    } catch (error) {
      for (const { result } of batch) result.reject(error);
    }
  }
}
