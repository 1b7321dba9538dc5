/** All that a fleet needs of the outside world, so that a simulation can run the same code. */

/** An authenticated, encrypted connection that carries frames. */
export interface Pipe {
  /** The identity at the other end. */
  readonly peer: string;
  /** What waits to be sent, on a pipe that can fall behind. */
  readonly unsentBytes?: number;
  /** `onProgress` is told of each piece of a frame that arrives in several. */
  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void, onProgress?: () => void): void;
  send(frame: Uint8Array): void;
  /** Lets the peer gossip and send large frames. A pipe that is not admitted soon is closed. */
  admit(): void;
  /** Sends what is queued first. */
  close(): void;
}

export interface Dialer {
  readonly id: string;
  /** Fails unless whoever answers at `address` proves to be `peer`. */
  dial(peer: string, address: string): Promise<Pipe>;
}

export interface Transport extends Dialer {
  listen(onPipe: (pipe: Pipe) => void, onGossip: (message: Uint8Array) => void): void;
  /** Sends to every member over the admitted pipes, as best it can. */
  publish(message: Uint8Array): void;
  sign(text: string): Promise<string>;
  verify(signer: string, text: string, signature: string): Promise<boolean>;
}

export type Cancel = () => void;

export interface Scheduler {
  wallMs(): number;
  /** For durations: it never jumps. */
  steadyMs(): number;
  after(delayMs: number, task: () => void): Cancel;
}

export const systemScheduler: Scheduler = {
  wallMs: Date.now,
  steadyMs: () => performance.now(),
  after(delayMs, task) {
    const timer = setTimeout(task, delayMs);
    return () => clearTimeout(timer);
  },
};
