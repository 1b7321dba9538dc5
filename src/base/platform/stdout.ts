import { write } from "node:fs";

declare const Deno: { stdout: { write(bytes: Uint8Array): Promise<number> } } | undefined;

/** Writes some of `bytes` to standard output from another thread, and returns how many. */
export function writeStdout(bytes: Uint8Array): Promise<number> {
  // Deno's node:fs would block this thread.
  if (typeof Deno !== "undefined") return Deno.stdout.write(bytes);
  return new Promise((resolve, reject) => write(1, bytes, (error, count) => (error ? reject(error) : resolve(count))));
}
