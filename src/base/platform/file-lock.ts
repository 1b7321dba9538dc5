import { closeSync, openSync } from "node:fs";

/** Releases a lock. The kernel does the same when the process ends, however it ends. */
export type Unlock = () => void;

interface DenoFiles {
  openSync(path: string, options: object): { tryLockSync(exclusive: boolean): boolean; close(): void };
}
declare const Deno: DenoFiles | undefined;

const LOCK_EXCLUSIVE = 2;
const LOCK_NO_WAIT = 4;

/** Takes an exclusive `flock` on `path`, creating the file. Returns undefined when another process holds it. */
export async function tryLockFile(path: string): Promise<Unlock | undefined> {
  const descriptor = openSync(path, "a", 0o600);
  if (typeof Deno !== "undefined") {
    closeSync(descriptor);
    const file = Deno.openSync(path, { write: true });
    if (file.tryLockSync(true)) return () => file.close();
    file.close();
    return undefined;
  }
  const { dlopen } = await import("bun:ffi");
  const libc = dlopen("libc.so.6", { flock: { args: ["i32", "i32"], returns: "i32" } });
  const locked = libc.symbols.flock(descriptor, LOCK_EXCLUSIVE | LOCK_NO_WAIT) === 0;
  libc.close();
  if (locked) return () => closeSync(descriptor);
  closeSync(descriptor);
  return undefined;
}
