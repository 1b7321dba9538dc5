import { isDeepStrictEqual } from "node:util";
import type { EdgeErrorCode } from "../../base/http/edge-error.ts";
import type { Logger } from "../../base/telemetry/log.ts";
import type { GuestModule } from "../modules/module.ts";
import type { WorkerBroker } from "./protocol.ts";

/** One version of a guest as every gateway thread is given it. Plain data. */
export interface Version<Guest, Memory> {
  /** Its site and name, which all of its versions have in common. */
  key: string;
  number: number;
  guest: Guest;
  /** What the threads share in order to hold it to its limits. */
  memory: Memory;
}

/** What one thread's runners of flares and filters need. */
export interface RunnerServices {
  log: Logger;
  broker: WorkerBroker;
  /** The index of this gateway thread. */
  thread: number;
}

/** What one thread has given a guest to do since the node started. */
export interface Usage {
  calls: number;
  failures: Map<EdgeErrorCode, number>;
}

export function newUsage(): Usage {
  return { calls: 0, failures: new Map() };
}

export function guestKey(site: string, name: string): string {
  return `${site}/${name}`;
}

/** Numbers the versions of guests, on the main thread. A guest that a reload leaves as it was keeps its number. */
export class Versions<Guest extends { module: GuestModule }, Memory> {
  private known = new Map<string, Version<Guest, Memory>[]>();
  private lastNumber = 0;

  /** `allocate` is also given the memory of an earlier version, if there is one. */
  constructor(
    private readonly keyOf: (guest: Guest) => string,
    private readonly allocate: (guest: Guest, earlier: Memory | undefined) => Memory,
  ) {}

  of(guest: Guest): Version<Guest, Memory> {
    const key = this.keyOf(guest);
    const versions = this.known.get(key) ?? [];
    const same = versions.find((version) => isSame(version.guest, guest));
    if (same) return same;
    const version = { key, number: ++this.lastNumber, guest, memory: this.allocate(guest, versions[0]?.memory) };
    this.known.set(key, [...versions, version]);
    return version;
  }

  /** The versions of `guests`. All others are forgotten. */
  only(guests: readonly Guest[]): Version<Guest, Memory>[] {
    const versions = guests.map((guest) => this.of(guest));
    this.known = new Map(versions.map((version) => [version.key, [version]]));
    return versions;
  }
}

function isSame<Guest extends { module: GuestModule }>(a: Guest, b: Guest): boolean {
  return a === b || isDeepStrictEqual({ ...a, module: a.module.sha256 }, { ...b, module: b.module.sha256 });
}
