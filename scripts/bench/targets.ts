/** Figures beside their targets, as rows and as a chart. */
import type { Row } from "./harness.ts";
import { count, type Figures } from "./race.ts";

/** What each figure so far has reached of its target: 1 is the target, and more is better. */
const reached: [what: string, share: number][] = [];

export function against(what: string, figure: string, target: string, share: number): Row {
  reached.push([what, share]);
  return [what, `${figure}. Target: ${target}, ${share >= 1 ? "met" : "**missed**"}`];
}

export function versus(what: string, ours: Figures, theirs: Figures, target: number): Row {
  const ratio = ours.perSecond / theirs.perSecond;
  const worded = (value: number): string =>
    target > 1 ? `${Number(value.toFixed(2))} times` : `${Math.round(100 * value)}%`;
  return against(
    what,
    `${count(ours.perSecond)} against ${count(theirs.perSecond)} a second: ${worded(ratio)}`,
    worded(target),
    ratio / target,
  );
}

export function atMost(what: string, value: number, target: number, unit: string): Row {
  const worded = (amount: number): string => `${Number(amount.toFixed(amount < 2 ? 2 : 1))} ${unit}`;
  return against(what, worded(value), `at most ${worded(target)}`, target / value);
}

export function cpuRow(what: string, { mainUs, otherUs, totalUs }: Figures): Row {
  const [main, other, total] = [mainUs, otherUs, totalUs].map((us) => us.toFixed(1));
  return [
    `CPU for each request, ${what}`,
    `${main} µs on the main thread, ${other} on the busiest other, ${total} in all`,
  ];
}

/** Undefined if nothing with a target has been measured. */
export function chart(): string | undefined {
  if (reached.length === 0) return undefined;
  const [left, unit, step] = [400, 200, 24];
  const height = step * reached.length + 44;
  const bars = reached.map(([what, share], index) => {
    const [y, width] = [32 + step * index, Math.round(unit * Math.min(share, 2))];
    return `<text x="${left - 10}" y="${y + 12}" text-anchor="end">${what}</text><rect x="${left}" y="${y}" width="${width}" height="16" fill="${share >= 1 ? "#18794e" : "#d1490a"}"/><text x="${left + 2 * unit + 10}" y="${y + 12}">${Math.round(100 * share)}%</text>`;
  });
  return [
    `<svg xmlns="http://www.w3.org/2000/svg" width="${left + 2 * unit + 70}" height="${height}" font-family="sans-serif" font-size="13">`,
    '<title>What each benchmark reaches of its target</title><rect width="100%" height="100%" fill="#fff"/>',
    ...bars,
    `<path d="M${left + unit} 24V${height - 12}" stroke="#000"/><text x="${left + unit}" y="18" text-anchor="middle">target (longer is better)</text>`,
    "</svg>\n",
  ].join("\n");
}
