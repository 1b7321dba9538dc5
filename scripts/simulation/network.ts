/** A network that loses, repeats, reorders and blocks messages, and floods gossip as gossipsub's mesh does. */
import type { Pipe, Transport } from "../../src/fleet/cluster/environment.ts";
import type { World } from "./world.ts";

const DIAL_TIMEOUT_MS = 5000;
const ADMISSION_DEADLINE_MS = 10_000;

export class Network {
  readonly listeners = new Map<string, SimulatedTransport>();
  loss = 0;
  duplication = 0;
  maxDelayMs = 1;
  /** By address. It need not be symmetric. */
  isBlocked: (from: string, to: string) => boolean = () => false;

  constructor(readonly world: World) {}

  carry(from: SimulatedTransport, to: SimulatedTransport, bytes: number, deliver: () => void): void {
    from.sentBytes += bytes;
    if (this.isBlocked(from.address, to.address) || this.world.random() < this.loss) return;
    for (let copies = this.world.random() < this.duplication ? 2 : 1; copies > 0; copies--) {
      this.world.after(this.world.between(1, this.maxDelayMs), () => to.whenRunning(deliver));
    }
  }
}

class SimulatedPipe implements Pipe {
  other: SimulatedPipe = this;
  admitted = false;
  private onFrame: ((frame: Uint8Array) => void) | undefined;
  private onClose: (() => void) | undefined;

  constructor(
    readonly owner: SimulatedTransport,
    readonly peer: string,
  ) {
    owner.pipes.add(this);
    owner.network.world.after(ADMISSION_DEADLINE_MS, () => this.admitted || owner.whenRunning(() => this.close()));
  }

  get open(): boolean {
    return this.owner.pipes.has(this);
  }

  listen(onFrame: (frame: Uint8Array) => void, onClose: () => void): void {
    [this.onFrame, this.onClose] = [onFrame, onClose];
  }

  send(frame: Uint8Array): void {
    this.carry(frame.length, () => this.other.onFrame?.(frame));
  }

  carry(bytes: number, deliver: () => void): void {
    if (this.open) this.owner.network.carry(this.owner, this.other.owner, bytes, () => this.other.open && deliver());
  }

  admit(): void {
    this.admitted = true;
  }

  close(): void {
    this.carry(0, () => this.other.close());
    if (this.owner.pipes.delete(this)) this.onClose?.();
  }
}

export class SimulatedTransport implements Transport {
  readonly pipes = new Set<SimulatedPipe>();
  sentBytes = 0;
  alive = true;
  /** What has come due while the process is frozen. */
  private backlog: (() => void)[] | undefined;
  private readonly seen = new WeakSet<Uint8Array>();
  private onPipe: ((pipe: Pipe) => void) | undefined;
  private onGossip: ((message: Uint8Array) => void) | undefined;

  constructor(
    readonly network: Network,
    readonly id: string,
    readonly address: string,
  ) {}

  whenRunning(task: () => void): void {
    if (this.backlog) this.backlog.push(task);
    else if (this.alive) task();
  }

  freeze(durationMs: number): void {
    const backlog: (() => void)[] = [];
    this.backlog = backlog;
    this.network.world.after(durationMs, () => {
      this.backlog = undefined;
      for (const task of backlog) this.whenRunning(task);
    });
  }

  /** With `reset` its peers see their connections close, as when a process dies. Without, as when a host does. */
  kill(reset: boolean): void {
    this.alive = false;
    if (this.network.listeners.get(this.address) === this) this.network.listeners.delete(this.address);
    if (reset) for (const pipe of this.pipes) pipe.carry(0, () => pipe.other.close());
    this.pipes.clear();
  }

  listen(onPipe: (pipe: Pipe) => void, onGossip: (message: Uint8Array) => void): void {
    [this.onPipe, this.onGossip] = [onPipe, onGossip];
    this.network.listeners.set(this.address, this);
  }

  dial(peer: string, address: string): Promise<Pipe> {
    const { network } = this;
    const blocked = network.isBlocked(this.address, address) || network.isBlocked(address, this.address);
    return new Promise((resolve, reject) => {
      const connect = (): void => {
        const target = network.listeners.get(address);
        if (blocked || target?.id !== peer || target.backlog) {
          reject(new Error("it cannot be reached"));
          return;
        }
        const [near, far] = [new SimulatedPipe(this, peer), new SimulatedPipe(target, this.id)];
        [near.other, far.other] = [far, near];
        target.onPipe?.(far);
        resolve(near);
      };
      network.world.after(blocked ? DIAL_TIMEOUT_MS : network.maxDelayMs, () => this.whenRunning(connect));
    });
  }

  publish(message: Uint8Array, source?: SimulatedPipe): void {
    this.seen.add(message);
    for (const pipe of this.pipes) {
      if (pipe === source || !pipe.admitted) continue;
      const { other } = pipe;
      pipe.carry(message.length, () => {
        if (!other.admitted || other.owner.seen.has(message)) return;
        other.owner.publish(message, other);
        other.owner.onGossip?.(message);
      });
    }
  }

  async sign(text: string): Promise<string> {
    return `${this.id}:${text}`;
  }

  async verify(signer: string, text: string, signature: string): Promise<boolean> {
    return signature === `${signer}:${text}`;
  }
}
