import { hash } from "node:crypto";

/**
 * A node dials its successor on each of this many rings, each a different shuffle of the members. It therefore has
 * about twice as many links whatever the size of the fleet, and any two members are a few hops apart.
 */
const RINGS = 3;

/** For each ring, the other members in order from `self` on. */
export function successors(self: string, others: readonly string[]): string[][] {
  return Array.from({ length: RINGS }, (_, ring) => {
    const place = (id: string): string => hash("sha256", `${ring}/${id}`, "hex");
    const own = place(self);
    const placed = others.map((id) => ({ id, place: place(id) })).sort((a, b) => (a.place < b.place ? -1 : 1));
    return [...placed.filter((m) => m.place > own), ...placed.filter((m) => m.place <= own)].map(({ id }) => id);
  });
}

/** The first usable member of each ring, with none chosen twice. */
export function chooseNeighbours(rings: readonly string[][], isUsable: (id: string) => boolean): Set<string> {
  const chosen = new Set<string>();
  for (const ring of rings) {
    const next = ring.find((id) => !chosen.has(id) && isUsable(id));
    if (next !== undefined) chosen.add(next);
  }
  return chosen;
}
