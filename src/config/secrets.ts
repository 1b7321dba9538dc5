import { resolve } from "node:path";
import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { decodeText, readBoundedFile } from "./files.ts";
import type { SecretSource } from "./schema.ts";

export const MAX_SECRET_BYTES = 64 * 1024;

export async function readSecret({ env, file, value }: SecretSource, folder: string): Promise<Uint8Array> {
  if (file !== undefined) {
    const secret = secretFromFile(await readBoundedFile(resolve(folder, file), MAX_SECRET_BYTES));
    if (secret.length === 0) throw new UsageError(`${file} is empty; write the secret into it`);
    return secret;
  }
  const text = env === undefined ? value : process.env[env];
  if (!text) throw new UsageError(`the environment variable ${env} is empty or not set; set it for this command`);
  return new TextEncoder().encode(text);
}

/** Text loses what editors add: a byte-order mark, UTF-16, CRLF and a last line break. A binary key stays whole. */
export function secretFromFile(bytes: Uint8Array): Uint8Array {
  const text = decodeText(bytes);
  // Random bytes often decode as UTF-16, so only ASCII is taken for it.
  const isText = text !== undefined && (!bytes.includes(0) ? bytes[0] !== 0xff && bytes[0] !== 0xfe : isAscii(text));
  return isText ? new TextEncoder().encode(text.replaceAll("\r\n", "\n").replace(/\n$/, "")) : new Uint8Array(bytes);
}

/** Stray white space cannot be seen, and trimming it would change a key that is meant to have it. */
export function warningAbout(secret: Uint8Array): string | undefined {
  const text = decodeText(secret);
  if (text === undefined || !isAscii(text) || text.trim() === text) return undefined;
  return "the secret starts or ends with a space or a blank line, which counts as part of it; remove any that is stray";
}

function isAscii(text: string): boolean {
  return /^[\s\x20-\x7e]*$/.test(text);
}
