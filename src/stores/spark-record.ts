import { Buffer } from "node:buffer";

export interface SparkRecord {
  /** In milliseconds since 1970; 0 is never. */
  expiresAt: number;
  value: Uint8Array;
}

const EXPIRY_BYTES = 6;

export function encodeSpark({ expiresAt, value }: SparkRecord): Uint8Array {
  const bytes = Buffer.allocUnsafe(EXPIRY_BYTES + value.length);
  bytes.writeUIntBE(expiresAt, 0, EXPIRY_BYTES);
  bytes.set(value, EXPIRY_BYTES);
  return bytes;
}

export function decodeSpark(bytes: Uint8Array): SparkRecord {
  let expiresAt = 0;
  for (let i = 0; i < EXPIRY_BYTES; i++) expiresAt = expiresAt * 256 + (bytes[i] as number);
  return { expiresAt, value: bytes.subarray(EXPIRY_BYTES) };
}

export function isExpired({ expiresAt }: SparkRecord, now: number): boolean {
  return expiresAt !== 0 && expiresAt <= now;
}
