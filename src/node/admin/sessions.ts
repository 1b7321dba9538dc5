import { hash } from "node:crypto";
import { randomToken } from "./access.ts";

const CODE_MS = 5 * 60_000;
const SESSION_MS = 12 * 60 * 60_000;
/** Of each kind. A new one pushes out the oldest. */
const MAX_KEPT = 64;

/** Random strings that expire, kept as hashes so that looking one up tells nothing of the others. */
class Tickets {
  private readonly expiries = new Map<string, number>();

  constructor(private readonly lifetimeMs: number) {}

  issue(): string {
    const ticket = randomToken();
    this.expiries.set(hash("sha256", ticket), Date.now() + this.lifetimeMs);
    if (this.expiries.size > MAX_KEPT) this.expiries.delete(this.expiries.keys().next().value as string);
    return ticket;
  }

  isValid(ticket: string): boolean {
    return (this.expiries.get(hash("sha256", ticket)) ?? 0) > Date.now();
  }

  spend(ticket: string): boolean {
    return this.isValid(ticket) && this.expiries.delete(hash("sha256", ticket));
  }
}

/** Lets a browser in without the admin token ever being in a URL, its history or a command line. */
export class Sessions {
  readonly codes = new Tickets(CODE_MS);
  readonly tokens = new Tickets(SESSION_MS);
}
