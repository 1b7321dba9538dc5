import type { Guest } from "../../capabilities/guest.ts";
import { Invocation } from "../../capabilities/invocation.ts";
import type { RequestHead } from "../events.ts";
import { Handles } from "./handles.ts";
import { trap } from "./trap.ts";

/** Of text that one host call takes. */
const MAX_ARGUMENT_TEXT_BYTES = 1024 * 1024;
/** Of headers, paths and body buffers that one invocation has the host keep. */
const MAX_HELD_BYTES = 32 * 1024 * 1024;

/** Something that a guest can wait for. */
export class Pollable {
  constructor(
    readonly isReady: () => boolean,
    /** When it becomes ready by itself, as `performance.now` counts. */
    readonly dueAt: number = Number.POSITIVE_INFINITY,
  ) {}

  static after(ms: number): Pollable {
    const dueAt = performance.now() + ms;
    return new Pollable(() => performance.now() >= dueAt, dueAt);
  }
}

/** An invocation of a component, with its resources and what it waits for. */
export class ComponentCall extends Invocation {
  handles = new Handles();
  /** Called whenever the guest is about to wait, so that what it has written moves meanwhile. */
  readonly beforeWaiting = new Set<() => void>();
  /** Called when the invocation is over. */
  readonly cleanUps: (() => void)[] = [];
  argumentTextBytes = 0;
  private heldBytes = 0;
  private waiter: (() => void) | undefined;

  /** `request` is undefined while the guest initialises. */
  constructor(guest: Guest, isExpired: () => boolean, request: RequestHead | undefined) {
    super(guest, isExpired, request);
  }

  chargeText(bytes: number): void {
    this.argumentTextBytes += bytes;
    if (this.argumentTextBytes > MAX_ARGUMENT_TEXT_BYTES)
      throw trap(`passed over ${MAX_ARGUMENT_TEXT_BYTES} bytes of text at once`);
  }

  hold(bytes: number): void {
    this.heldBytes += bytes;
    if (this.heldBytes > MAX_HELD_BYTES) throw trap(`made over ${MAX_HELD_BYTES} bytes of headers and buffers`);
  }

  /** Something has happened that the guest may be waiting for. */
  notify(): void {
    this.waiter?.();
  }

  /** Undefined if one of `pollables` is ready. Otherwise it settles when one is, or when the wall time is over. */
  until(pollables: readonly Pollable[]): Promise<void> | undefined {
    const isOver = (): boolean => this.expired || pollables.some((pollable) => pollable.isReady());
    if (isOver()) return undefined;
    for (const flush of this.beforeWaiting) flush();
    const dueAt = pollables.reduce((soonest, pollable) => Math.min(soonest, pollable.dueAt), Number.POSITIVE_INFINITY);
    return new Promise((resolve) => {
      let timer: ReturnType<typeof setTimeout> | undefined;
      this.waiter = () => {
        clearTimeout(timer);
        if (isOver()) {
          this.waiter = undefined;
          resolve();
        } else
          timer = setTimeout(
            () => this.notify(),
            Math.min(dueAt - performance.now(), this.guest.grants.limits.timeout_ms),
          );
      };
      this.waiter();
    });
  }
}
