/** Transpiles components in a Worker, one at a time, and keeps the results on the disk by hash. */
import { mkdir, readdir, readFile, rm, stat, utimes } from "node:fs/promises";
import { join } from "node:path";
import { decode, encode } from "@msgpack/msgpack";
import { wrap } from "comlink";
import { concat, sha256Hex } from "../../base/bytes.ts";
import { messageOf } from "../../base/errors.ts";
import { startThread } from "../../base/platform/workers.ts";
import { Serial } from "../../base/serial.ts";
import { writeAtomically } from "../../stores/data-directory.ts";
import { WasmError } from "../wasm/binary.ts";
import type { Transpiled, transpile } from "./wiring-probe.ts";

/** In the name of each entry. Raise it when `Transpiled` changes. */
const FORMAT = 1;
const MAX_CACHE_BYTES = 1024 ** 3;
const CHECKSUM_BYTES = 32;
const TRANSPILE_MS = 120_000;

export interface ComponentCache {
  directory: string;
  writable: boolean;
}

const serial = new Serial();

export function transpiled(bytes: Uint8Array, sha256: string, cache: ComponentCache | undefined): Promise<Transpiled> {
  return serial.run(async () => {
    const name = `${sha256}.${FORMAT}`;
    // The cache only saves time, so a damaged entry or a full disk is no failure.
    const known = cache && (await read(cache, name).catch(() => undefined));
    if (known) return known;
    const fresh = await inWorker(bytes);
    if (cache?.writable) await write(cache.directory, name, fresh).catch(() => undefined);
    return fresh;
  });
}

async function inWorker(bytes: Uint8Array): Promise<Transpiled> {
  const { promise: failed, reject } = Promise.withResolvers<never>();
  const thread = startThread("transpile", (reason) => reject(new Error(`the transpiler failed: ${reason}`)));
  const timer = setTimeout(() => reject(new Error(`transpiling it took over ${TRANSPILE_MS} ms`)), TRANSPILE_MS);
  try {
    return await Promise.race([wrap<typeof transpile>(thread.worker)(bytes), failed]);
  } catch (error) {
    throw new WasmError(messageOf(error));
  } finally {
    clearTimeout(timer);
    thread.stop();
  }
}

async function read({ directory, writable }: ComponentCache, name: string): Promise<Transpiled | undefined> {
  const path = join(directory, name);
  const file = await readFile(path);
  const content = file.subarray(CHECKSUM_BYTES);
  if ((await sha256Hex(content)) !== file.toString("hex", 0, CHECKSUM_BYTES)) return undefined;
  if (writable) await utimes(path, new Date(), new Date()).catch(() => undefined);
  return decode(content) as Transpiled;
}

/** Removes the entries that were used longest ago, down to the limit. */
async function write(directory: string, name: string, entry: Transpiled): Promise<void> {
  const content = encode(entry, { ignoreUndefined: true });
  await mkdir(directory, { recursive: true, mode: 0o700 });
  await writeAtomically(join(directory, name), concat([Uint8Array.fromHex(await sha256Hex(content)), content]));
  const files = await Promise.all(
    (await readdir(directory)).map(async (file) => ({ file, stats: await stat(join(directory, file)) })),
  );
  let total = 0;
  for (const { file, stats } of files.sort((a, b) => b.stats.mtimeMs - a.stats.mtimeMs)) {
    total += stats.size;
    if (total > MAX_CACHE_BYTES) await rm(join(directory, file));
  }
}
