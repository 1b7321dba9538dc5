import process from "node:process";

/** Whether this is the single binary, whose build defines the name. */
declare const EDGED_COMPILED: true | undefined;
export const IS_COMPILED: boolean = typeof EDGED_COMPILED !== "undefined";

/**
 * Bun protects only 8 memories with guard pages. Making any further instance forces a garbage collection, and leaves
 * it with bounds checks and a memory that grows by copying. Each guarded memory costs address space alone.
 */
const GUARDED_MEMORIES = "BUN_JSC_maxNumWasmFastMemories";

/** Bun reads its engine's settings only from the starting environment, so this replaces the process to set them. */
export function tuneEngine(): void {
  if (typeof Bun === "undefined" || process.env[GUARDED_MEMORIES] !== undefined) return;
  const commandLine = IS_COMPILED ? process.argv.slice(2) : [...process.execArgv, ...process.argv.slice(1)];
  process.execve?.(process.execPath, [process.argv0, ...commandLine], { ...process.env, [GUARDED_MEMORIES]: "2048" });
}
