/** Each entry has the milliseconds that it has left, or 0 if it never expires. */
export type PullResult =
  { entries: [key: string, remainingMs: number, value: Uint8Array][] } | { failure: string; tooLarge: boolean };

/** What a guest's Worker may ask of the other nodes' stores. */
export interface Peers {
  pull(node: string, site: string, keys: string[]): Promise<PullResult>;
}
