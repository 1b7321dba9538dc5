/** WASI preview 1 with clocks, randomness, the flare's `env` and output to the log, but no files or sockets. */
import { Buffer } from "node:buffer";
import type { Invocation } from "../../capabilities/invocation.ts";
import { exit, type HostModule, type Sandbox } from "../../sandbox/sandbox.ts";
import { WASI_PARAMETERS } from "./wasi-calls.ts";

type Host = Sandbox<Invocation>;

const Errno = { success: 0, badDescriptor: 8, invalid: 28, notSupported: 58 } as const;
const REALTIME = 0;
const CLOCKS = 4;
const CLOCK_RESOLUTION_NS = 1_000_000n;
const MAX_IO_VECTORS = 1024;
/** The most that `getRandomValues` fills at once. */
const RANDOM_CHUNK_BYTES = 65_536;
const FDSTAT_BYTES = 24;
const SUBSCRIPTION_BYTES = 48;
const EVENT_BYTES = 32;
const CLOCK_EVENT = 0;
const CHARACTER_DEVICE = 2;
const Rights = { read: 1n << 1n, write: 1n << 6n } as const;

function environment({ call }: Host): Buffer[] {
  return Object.entries(call.guest.grants.env).map(([name, value]) => Buffer.from(`${name}=${value}\0`));
}

function writeSizes({ memory }: Host, entries: Buffer[], countOut: number, bytesOut: number): number {
  memory.writeU32(countOut, entries.length);
  memory.writeU32(bytesOut, Buffer.concat(entries).length);
  return Errno.success;
}

/** No descriptor but the standard three exists, and nothing can be signalled. */
const refusals = Object.fromEntries(
  Object.keys(WASI_PARAMETERS).map((name) => [
    name,
    () => (/^(fd|path|sock)_/.test(name) ? Errno.badDescriptor : Errno.notSupported),
  ]),
);

export const imports: HostModule<Invocation> = {
  ...refusals,
  args_get: () => Errno.success,
  args_sizes_get: (host, countOut: number, bytesOut: number) => writeSizes(host, [], countOut, bytesOut),
  environ_sizes_get: (host, countOut: number, bytesOut: number) =>
    writeSizes(host, environment(host), countOut, bytesOut),

  environ_get(host, pointersOut: number, bytesOut: number) {
    let next = bytesOut >>> 0;
    for (const [index, entry] of environment(host).entries()) {
      host.memory.write(next, entry);
      host.memory.writeU32(pointersOut + index * 4, next);
      next += entry.length;
    }
    return Errno.success;
  },

  clock_res_get({ memory }, clock: number, out: number) {
    if (clock >>> 0 >= CLOCKS) return Errno.invalid;
    memory.writeU64(out, CLOCK_RESOLUTION_NS);
    return Errno.success;
  },

  clock_time_get({ memory }, clock: number, _precision: bigint, out: number) {
    if (clock >>> 0 >= CLOCKS) return Errno.invalid;
    memory.writeU64(out, BigInt(clock === REALTIME ? Date.now() : Math.ceil(performance.now())) * CLOCK_RESOLUTION_NS);
    return Errno.success;
  },

  fd_fdstat_get({ memory }, descriptor: number, out: number) {
    if (descriptor >>> 0 > 2) return Errno.badDescriptor;
    const status = memory.bytes(out, FDSTAT_BYTES).fill(0);
    status.writeUInt8(CHARACTER_DEVICE);
    status.writeBigUInt64LE(descriptor === 0 ? Rights.read : Rights.write, 8);
    return Errno.success;
  },

  fd_read({ memory }, descriptor: number, _vectors: number, _count: number, readOut: number) {
    if (descriptor !== 0) return Errno.badDescriptor;
    memory.writeU32(readOut, 0);
    return Errno.success;
  },

  fd_write(host, descriptor: number, vectors: number, count: number, writtenOut: number) {
    if (descriptor !== 1 && descriptor !== 2) return Errno.badDescriptor;
    if (count >>> 0 > MAX_IO_VECTORS) return Errno.invalid;
    const { memory, call } = host;
    let written = 0;
    for (let vector = vectors; vector < vectors + count * 8; vector += 8) {
      host.checkLimits();
      const bytes = memory.bytes(memory.readU32(vector), memory.readU32(vector + 4));
      call.print(descriptor, bytes);
      written += bytes.length;
    }
    memory.writeU32(writtenOut, written >>> 0);
    return Errno.success;
  },

  random_get(host, pointer: number, length: number) {
    const target = host.memory.bytes(pointer, length);
    for (let offset = 0; offset < target.length; offset += RANDOM_CHUNK_BYTES) {
      host.checkLimits();
      target.set(crypto.getRandomValues(new Uint8Array(Math.min(RANDOM_CHUNK_BYTES, target.length - offset))), offset);
    }
    return Errno.success;
  },

  /** A sleep ends at once. Go's runtime sleeps while it panics, and would die of a refusal before it said why. */
  poll_oneoff({ memory }, subscriptions: number, events: number, count: number, countOut: number) {
    if (count === 0 || count >>> 0 > MAX_IO_VECTORS) return Errno.invalid;
    for (let index = 0; index < count; index++) {
      const subscription = Buffer.from(memory.bytes(subscriptions + index * SUBSCRIPTION_BYTES, SUBSCRIPTION_BYTES));
      const type = subscription.readUInt8(8);
      const event = memory.bytes(events + index * EVENT_BYTES, EVENT_BYTES).fill(0);
      subscription.copy(event, 0, 0, 8);
      event.writeUInt16LE(type === CLOCK_EVENT ? Errno.success : Errno.badDescriptor, 8);
      event.writeUInt8(type, 10);
    }
    memory.writeU32(countOut, count);
    return Errno.success;
  },

  sched_yield: () => Errno.success,

  proc_exit: (_host, code: number) => exit(code),
};
