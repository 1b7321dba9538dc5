/**
 * The stored form of a plasma record. Equal records have equal bytes. Numbers are big-endian, times are doubles.
 *
 *     kind: u8 (0 no register, 1 deleted, 2 a value)    shares: u32
 *     if kind > 0:    time, replica
 *     each share:     replica, opened, counted time, counted sum: i64, cleared time, cleared sum: i64
 *     if kind = 2:    the value, to the end
 */
import { Buffer } from "node:buffer";
import type { PlasmaRecord, Register, Share, Tally } from "./plasma-record.ts";

/** A replica is this many random bytes, held in memory as hexadecimal. */
export const REPLICA_BYTES = 8;
const HEADER_BYTES = 5;
const STAMP_BYTES = 8 + REPLICA_BYTES;
const TALLY_BYTES = 16;
const SHARE_BYTES = STAMP_BYTES + 2 * TALLY_BYTES;

export function encodePlasma({ register, shares }: PlasmaRecord): Uint8Array {
  const valueOffset = HEADER_BYTES + (register ? STAMP_BYTES : 0) + shares.length * SHARE_BYTES;
  const bytes = Buffer.alloc(valueOffset + (register?.value?.length ?? 0));
  let offset = bytes.writeUInt8(register === undefined ? 0 : register.value === null ? 1 : 2);
  offset = bytes.writeUInt32BE(shares.length, offset);
  if (register) {
    offset = bytes.writeDoubleBE(register.time, offset);
    offset += bytes.write(register.replica, offset, "hex");
  }
  for (const { replica, opened, counted, cleared } of shares) {
    offset += bytes.write(replica, offset, "hex");
    offset = bytes.writeDoubleBE(opened, offset);
    for (const { time, sum } of [counted, cleared]) {
      offset = bytes.writeBigInt64BE(sum, bytes.writeDoubleBE(time, offset));
    }
  }
  if (register?.value) bytes.set(register.value, valueOffset);
  return bytes;
}

/** The value of the result is a view of `encoded`. */
export function decodePlasma(encoded: Uint8Array): PlasmaRecord {
  const bytes = Buffer.from(encoded.buffer, encoded.byteOffset, encoded.length);
  const replicaAt = (offset: number): string => bytes.toString("hex", offset, offset + REPLICA_BYTES);
  const tallyAt = (at: number): Tally => ({ time: bytes.readDoubleBE(at), sum: bytes.readBigInt64BE(at + 8) });

  const kind = bytes.readUInt8(0);
  const shares: Share[] = [];
  let offset = HEADER_BYTES + (kind > 0 ? STAMP_BYTES : 0);
  for (let left = bytes.readUInt32BE(1); left > 0; left--, offset += SHARE_BYTES) {
    shares.push({
      replica: replicaAt(offset),
      opened: bytes.readDoubleBE(offset + REPLICA_BYTES),
      counted: tallyAt(offset + STAMP_BYTES),
      cleared: tallyAt(offset + STAMP_BYTES + TALLY_BYTES),
    });
  }
  if (kind === 0) return { register: undefined, shares };
  const value = kind === 1 ? null : new Uint8Array(bytes.buffer, bytes.byteOffset + offset, bytes.length - offset);
  const register: Register = { time: bytes.readDoubleBE(HEADER_BYTES), replica: replicaAt(HEADER_BYTES + 8), value };
  return { register, shares };
}

/** Decodes bytes from another node. Returns undefined unless they are a record that this one could have encoded. */
export function decodeUntrusted(encoded: Uint8Array): PlasmaRecord | undefined {
  try {
    const record = decodePlasma(encoded);
    const times = record.shares.flatMap(({ opened, counted, cleared }) => [opened, counted.time, cleared.time]);
    const plausible =
      [...times, record.register?.time ?? 0].every((time) => Number.isSafeInteger(time) && time >= 0) &&
      record.shares.every(({ counted, cleared }) => cleared.time <= counted.time);
    return plausible && Buffer.compare(encodePlasma(record), encoded) === 0 ? record : undefined;
  } catch {
    return undefined;
  }
}
