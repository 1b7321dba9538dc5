import { mkdir, readdir, readFile, rm } from "node:fs/promises";
import { join } from "node:path";
import { decode, encode } from "@msgpack/msgpack";
import * as v from "valibot";
import { sha256Hex } from "../../base/bytes.ts";
import { PHASES, type Phase } from "../../config/guest-schema.ts";
import { writeAtomically } from "../../stores/data-directory.ts";

/** A module as its source gave it. */
export interface Pulled {
  bytes: Uint8Array<ArrayBuffer>;
  /** Of the manifests that led to it, which `sha256` may name in place of the module's own. */
  digests: string[];
  /** From an image's `manifest.yaml`. */
  phase?: Phase;
  priority?: number;
}

const entrySchema = v.object({
  bytes: v.instance(Uint8Array),
  sha256: v.string(),
  digests: v.array(v.string()),
  phase: v.optional(v.picklist(PHASES)),
  priority: v.optional(v.number()),
});

function fileName(url: string): Promise<string> {
  return sha256Hex(new TextEncoder().encode(url));
}

/** The last module that each URL of the configuration gave, in a file named by the URL's hash. */
export class SourceCache {
  private readonly folder: string;

  constructor(directory: string) {
    this.folder = join(directory, "sources");
  }

  /** A damaged entry counts as absent. */
  async read(url: string): Promise<Pulled | undefined> {
    try {
      const { sha256, ...entry } = v.parse(entrySchema, decode(await readFile(join(this.folder, await fileName(url)))));
      const bytes = new Uint8Array(entry.bytes);
      return (await sha256Hex(bytes)) === sha256 ? { ...entry, bytes } : undefined;
    } catch {
      return undefined;
    }
  }

  /** Leaves an entry for each of these URLs and no other. Those without a module keep the one that they have. */
  async update(sources: ReadonlyMap<string, Pulled | undefined>): Promise<void> {
    const stale = new Set(await readdir(this.folder).catch(() => []));
    for (const [url, pulled] of sources) {
      const name = await fileName(url);
      stale.delete(name);
      if (!pulled) continue;
      await mkdir(this.folder, { recursive: true, mode: 0o700 });
      const entry = encode({ ...pulled, sha256: await sha256Hex(pulled.bytes) }, { ignoreUndefined: true });
      await writeAtomically(join(this.folder, name), entry);
    }
    for (const name of stale) await rm(join(this.folder, name), { force: true });
  }
}
