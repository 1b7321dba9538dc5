import fc from "fast-check";

/** Multiplies the number of inputs. */
export const RUNS = Number(process.env.EDGED_RUNS ?? 1);

/** Checks a property on the same inputs every time. `EDGED_SEED` tries others. */
export function forAll(arbitraries, check, numRuns = 500) {
  const seed = Number(process.env.EDGED_SEED ?? 1);
  return fc.assert(
    fc.asyncProperty(...arbitraries, async (...values) => void (await check(...values))),
    { seed, numRuns: numRuns * RUNS },
  );
}
