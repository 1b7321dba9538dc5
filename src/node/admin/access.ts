import { Buffer } from "node:buffer";
import { hash, timingSafeEqual } from "node:crypto";
import { stat } from "node:fs/promises";
import { join } from "node:path";
import { decodeText } from "../../config/files.ts";
import { readIfPresent, writeAtomically } from "../../stores/data-directory.ts";

/** The files in the data directory by which commands find their node and prove that they may use it. */
export const TOKEN_FILE = "admin.token";
export const URL_FILE = "admin.url";

const TOKEN_BYTES = 32;

export async function readAdminFile(directory: string, name: string): Promise<string | undefined> {
  const content = await readIfPresent(join(directory, name));
  return (content && decodeText(content)?.trim()) || undefined;
}

/** Makes the token on the first start. Deleting its file and restarting makes a new one. */
export async function ensureAdminToken(directory: string): Promise<string> {
  const existing = await readAdminFile(directory, TOKEN_FILE);
  if (existing !== undefined) return existing;
  const token = randomToken();
  await writeAtomically(join(directory, TOKEN_FILE), `${token}\n`);
  return token;
}

/** The second line tells the directory from a copy of it, whose commands must not go to the original's node. */
export async function writeAdminUrl(directory: string, address: string): Promise<void> {
  await writeAtomically(join(directory, URL_FILE), `${localUrl(address)}\n${(await stat(directory)).ino}\n`);
}

export async function readAdminUrl(directory: string): Promise<string | undefined> {
  const [url, inode] = (await readAdminFile(directory, URL_FILE))?.split("\n") ?? [];
  return url !== undefined && inode === `${(await stat(directory)).ino}` ? url : undefined;
}

/** The URL at which a process on this host reaches a listener. */
export function localUrl(address: string): string {
  return `http://${address.replace(/^(0\.0\.0\.0)?:/, "127.0.0.1:").replace(/^\[::\]:/, "[::1]:")}`;
}

export function randomToken(): string {
  return Buffer.from(crypto.getRandomValues(new Uint8Array(TOKEN_BYTES))).toString("base64url");
}

export function bearerOf(authorization: string | undefined): string | undefined {
  return /^Bearer +(.+)$/i.exec(authorization ?? "")?.[1];
}

export function isSameToken(offered: string, token: string): boolean {
  return timingSafeEqual(hash("sha256", offered, "buffer"), hash("sha256", token, "buffer"));
}
