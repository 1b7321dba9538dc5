import { Buffer } from "node:buffer";
import { mkdir, open, readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { sha256Hex } from "../../base/bytes.ts";
import { codeOf } from "../../base/errors.ts";
import { readIfPresent, writeAtomically } from "../../stores/data-directory.ts";

/** A module that nothing names is kept this long, since it is uploaded before it is deployed. */
export const UNUSED_MODULE_MS = 10 * 60_000;

/** Deployed modules, each in a file named by its SHA-256. */
export class ModuleStore {
  private readonly folder: string;

  constructor(directory: string) {
    this.folder = join(directory, "modules");
  }

  /** Returns its SHA-256. */
  async add(bytes: Uint8Array<ArrayBuffer>): Promise<string> {
    const sha256 = await sha256Hex(bytes);
    await mkdir(this.folder, { recursive: true, mode: 0o700 });
    await writeAtomically(this.pathOf(sha256), bytes);
    return sha256;
  }

  async has(sha256: string): Promise<boolean> {
    return stat(this.pathOf(sha256)).then(Boolean, () => false);
  }

  async isIntact(sha256: string): Promise<boolean> {
    const bytes = (await readIfPresent(this.pathOf(sha256))) as Uint8Array<ArrayBuffer> | undefined;
    return bytes !== undefined && (await sha256Hex(bytes)) === sha256;
  }

  /** A file that the disk has damaged is removed, so that it is fetched again. */
  async read(sha256: string): Promise<Uint8Array<ArrayBuffer> | undefined> {
    const bytes = (await readIfPresent(this.pathOf(sha256))) as Uint8Array<ArrayBuffer> | undefined;
    if (!bytes || (await sha256Hex(bytes)) === sha256) return bytes;
    await rm(this.pathOf(sha256), { force: true });
    return undefined;
  }

  async readChunk(sha256: string, offset: number, length: number): Promise<{ size: number; bytes: Uint8Array } | null> {
    try {
      await using file = await open(this.pathOf(sha256), "r");
      const { size } = await file.stat();
      const { buffer, bytesRead } = await file.read(Buffer.alloc(Math.min(length, size)), { position: offset });
      return { size, bytes: buffer.subarray(0, bytesRead) };
    } catch (error) {
      if (codeOf(error) === "ENOENT") return null;
      throw error;
    }
  }

  async prune(wanted: ReadonlySet<string>): Promise<void> {
    for (const name of await readdir(this.folder).catch(() => [])) {
      const path = join(this.folder, name);
      if (wanted.has(name.replace(/\.wasm$/, ""))) continue;
      const found = await stat(path).catch(() => undefined);
      if (found && found.mtimeMs < Date.now() - UNUSED_MODULE_MS) await rm(path, { force: true });
    }
  }

  private pathOf(sha256: string): string {
    return join(this.folder, `${sha256}.wasm`);
  }
}
