/** Each entry has the milliseconds that it has left, or 0 if it never expires. */
export type PullResult =
  { entries: [key: string, remainingMs: number, value: Uint8Array][] } | { failure: string; tooLarge: boolean };

/** What a guest's Worker may ask of the other nodes' stores. */
export interface Peers {
  pull(node: string, site: string, keys: string[]): Promise<PullResult>;
}

/** Requests that a node has counted toward a rate limit, in the window that ends at `endsAt`. */
export type Tally = [limit: string, key: string, endsAt: number, count: number];

export type BlobKind = "module" | "key";

/** What a member can say of a deployment. `revision` is empty when it serves no such thing. */
export interface ServingState {
  revision: string;
  /** The name that this node has for the deployment's site, or nothing while it does not serve it. */
  site: string;
  notes: string[];
}

/** What the main thread answers when other members ask. */
export interface Offers {
  /** Up to `length` bytes from `offset`, with the size of the whole. Null if this node does not have it. */
  blob(kind: BlobKind, id: string, offset: number, length: number): Promise<{ size: number; bytes: Uint8Array } | null>;
  serving(key: string): Promise<ServingState>;
}
