import { Buffer } from "node:buffer";

const EPOCH_SECONDS = 1_400_000_000;
const ALPHABET = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz";
const LENGTH = 27;

/** Four bytes of time and sixteen random ones, in base 62. */
export function ksuid(nowMs: number): string {
  const bytes = crypto.getRandomValues(Buffer.alloc(20));
  bytes.writeUInt32BE(Math.floor(nowMs / 1000) - EPOCH_SECONDS);
  let text = "";
  for (let rest = BigInt(`0x${bytes.toString("hex")}`); text.length < LENGTH; rest /= 62n) {
    text = ALPHABET[Number(rest % 62n)] + text;
  }
  return text;
}
