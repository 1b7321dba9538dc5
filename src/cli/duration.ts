import { UsageError } from "../base/errors.ts";

const UNIT_MS: Record<string, number> = { ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 };

/** Reads `90s`, `1h30m` and the like as milliseconds. `flag` is named in the complaint. */
export function parseDuration(text: string, flag: string): number {
  if (!/^(\d+(\.\d+)?(ms|s|m|h|d))+$/.test(text))
    throw new UsageError(`${flag} must be a duration, such as 90s, 15m, 1h or 7d`);
  const parts = Array.from(
    text.matchAll(/([\d.]+)([a-z]+)/g),
    ([, count, unit = ""]) => Number(count) * Number(UNIT_MS[unit]),
  );
  return Math.round(parts.reduce((total, part) => total + part));
}
