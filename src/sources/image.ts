/** Finds the module in an image. Layers are read in memory, so no name in one ever becomes a path on the disk. */
import { posix } from "node:path";
import { promisify } from "node:util";
import { gunzip } from "node:zlib";
import { parseTar } from "nanotar";
import * as v from "valibot";
import { sha256Hex } from "../bytes.ts";
import { Problems } from "../config/problems.ts";
import { keyOf, MAISTRA_PHASES } from "../config/resource-shapes.ts";
import { parseYaml } from "../config/yaml.ts";
import { messageOf, UsageError } from "../errors.ts";
import { MAX_MODULE_BYTES } from "../guest/module.ts";
import type { Pulled } from "./cache.ts";
import { parseJson, type Repository } from "./registry.ts";

/** For all its layers together, unpacked. */
const MAX_IMAGE_BYTES = 256 * 1024 * 1024;
const MAX_LAYERS = 128;

const descriptor = v.object({
  mediaType: v.optional(v.string(), ""),
  digest: v.pipe(v.string(), v.regex(/^sha256:[0-9a-f]{64}$/)),
  platform: v.optional(v.object({ architecture: v.optional(v.string()) })),
});
const manifestSchema = v.object({
  layers: v.optional(v.pipe(v.array(descriptor), v.maxLength(MAX_LAYERS)), []),
  manifests: v.optional(v.array(descriptor), []),
});
const extensionSchema = v.object({ module: v.string(), phase: keyOf(MAISTRA_PHASES), priority: v.nullish(v.number()) });

type Descriptor = v.InferOutput<typeof descriptor>;

export async function pullImage(repository: Repository, version: string): Promise<Pulled> {
  const digests: string[] = [];
  const read = async (name: string): Promise<v.InferOutput<typeof manifestSchema>> => {
    const bytes = await repository.manifest(name);
    const parsed = v.safeParse(manifestSchema, parseJson(bytes));
    if (!parsed.success) throw new UsageError("the registry's answer is not the manifest of an image");
    digests.push(await sha256Hex(bytes));
    return parsed.output;
  };
  const top = await read(version);
  const withArchitecture = (wanted: (name?: string) => boolean): Descriptor | undefined =>
    top.manifests.find(({ platform }) => wanted(platform?.architecture));
  // An attestation is listed under the architecture "unknown".
  const variant =
    withArchitecture((name) => /^wasm/.test(name ?? "")) ?? withArchitecture((name) => name !== "unknown");
  const { layers } = variant ? await read(variant.digest) : top;

  const artifact = layers.findLast(({ mediaType }) => /wasm/.test(mediaType) && !/tar|json/.test(mediaType));
  if (artifact) return { digests, bytes: await repository.blob(artifact.digest, MAX_MODULE_BYTES) };
  return { digests, ...moduleAmong(await filesOf(repository, layers)) };
}

/** A later layer replaces the files of an earlier one. */
async function filesOf(repository: Repository, layers: Descriptor[]): Promise<Map<string, Uint8Array>> {
  const files = new Map<string, Uint8Array>();
  let room = MAX_IMAGE_BYTES;
  for (const { digest, mediaType } of layers.filter((layer) => !/json/.test(layer.mediaType))) {
    const blob = await repository.blob(digest, room);
    if (blob[0] === 0 && blob[1] === 0x61) files.set("plugin.wasm", blob);
    if (blob[0] === 0) continue;
    try {
      if (/zstd/.test(mediaType)) throw new Error("it is compressed with zstd; push it with gzip");
      const isGzip = blob[0] === 0x1f && blob[1] === 0x8b;
      const tar = isGzip ? new Uint8Array(await promisify(gunzip)(blob, { maxOutputLength: Math.max(room, 1) })) : blob;
      room -= tar.length;
      if (new TextDecoder().decode(tar.subarray(257, 262)) !== "ustar" && tar[0])
        throw new Error("it is not a tar archive");
      applyLayer(files, parseTar(tar, { filter: isRegularFile }));
    } catch (error) {
      throw new UsageError(`cannot unpack the layer ${digest} within ${MAX_IMAGE_BYTES} bytes: ${messageOf(error)}`);
    }
  }
  return files;
}

/** A whiteout hides a file or a folder, or with `.wh..wh..opq` its own folder's content, of earlier layers only. */
export function applyLayer(files: Map<string, Uint8Array>, entries: { name: string; data?: Uint8Array }[]): void {
  const [hidden, added] = [new Set<string>(), new Map<string, Uint8Array>()];
  for (const { name, data } of entries) {
    const { dir, base } = posix.parse(posix.normalize(`/${name}`));
    if (base.startsWith(".wh.")) hidden.add(base === ".wh..wh..opq" ? dir : posix.join(dir, base.slice(".wh.".length)));
    else if (data) added.set(posix.join(dir, base).slice(1), data);
  }
  const isHidden = (path: string): boolean => hidden.has(path) || (path !== "/" && isHidden(posix.dirname(path)));
  for (const path of files.keys()) if (isHidden(`/${path}`)) files.delete(path);
  for (const [path, data] of added) files.set(path, data);
}

function isRegularFile({ type, size }: { type?: string; size: number }): boolean {
  // A negative size would send the parser round in a circle.
  if (!(size >= 0)) throw new Error("a file in it has no size");
  return type === "file";
}

function moduleAmong(files: Map<string, Uint8Array>): Omit<Pulled, "digests"> {
  const manifest = files.get("manifest.yaml");
  const document = manifest && parseYaml(new TextDecoder().decode(manifest), "the image's manifest.yaml");
  const extension = document && Problems.in(document).validate(extensionSchema, document.value);
  const modules = [...files.keys()].filter((name) => name.endsWith(".wasm"));
  const name = extension?.module ?? (modules.length === 1 ? modules[0] : undefined) ?? "plugin.wasm";
  const bytes = files.get(posix.normalize(`/${name}`).slice(1));
  if (!bytes) throw new UsageError(`the image has no file ${name}; a manifest.yaml in it can name the module`);
  if (bytes.length > MAX_MODULE_BYTES) throw new UsageError(`${name} is over the limit of ${MAX_MODULE_BYTES} bytes`);
  const phase = extension?.phase ? MAISTRA_PHASES[extension.phase] : undefined;
  return { bytes: new Uint8Array(bytes), phase, priority: extension?.priority ?? undefined };
}
