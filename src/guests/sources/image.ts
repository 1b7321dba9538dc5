/** Finds the module in an image. */
import * as v from "valibot";
import { sha256Hex } from "../../base/bytes.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { parseJson } from "../../base/json.ts";
import { Problems } from "../../config/problems.ts";
import { keyOf, MAISTRA_PHASES } from "../../config/resource-shapes.ts";
import { parseYaml } from "../../config/yaml.ts";
import { MAX_MODULE_BYTES } from "../modules/module.ts";
import type { Pulled } from "./cache.ts";
import { decompress } from "./compression.ts";
import { applyLayer, type Files, fileAt } from "./layers.ts";
import { MANIFEST_TYPES, type Repository } from "./registry.ts";
import { entriesOf, isTar } from "./tar.ts";

/** For all its layers together, unpacked. */
const MAX_IMAGE_BYTES = 256 * 1024 * 1024;
const MAX_LAYERS = 128;
const MAX_NESTED_INDEXES = 3;
const WASM_CONFIG = "application/vnd.wasm.config.v0+json";

const descriptor = v.object({
  mediaType: v.optional(v.string(), ""),
  artifactType: v.nullish(v.string()),
  digest: v.pipe(v.string(), v.regex(/^[a-z0-9]+([+._-][a-z0-9]+)*:[\w=-]+$/)),
  size: v.optional(v.number()),
  platform: v.nullish(v.object({ architecture: v.optional(v.string()) })),
});
const manifestSchema = v.object({
  config: v.nullish(v.object({ mediaType: v.optional(v.string()) })),
  layers: v.nullish(v.pipe(v.array(descriptor), v.maxLength(MAX_LAYERS)), []),
  manifests: v.nullish(v.array(descriptor), []),
});
const extensionSchema = v.object({ module: v.string(), phase: keyOf(MAISTRA_PHASES), priority: v.nullish(v.number()) });

type Descriptor = v.InferOutput<typeof descriptor>;

export async function pullImage(repository: Repository, version: string): Promise<Pulled> {
  const digests: string[] = [];
  const read = async (name: string, size?: number): Promise<v.InferOutput<typeof manifestSchema>> => {
    const bytes = await repository.manifest(name, size);
    const parsed = v.safeParse(manifestSchema, parseJson(bytes));
    if (!parsed.success) throw new UsageError("the registry's answer is not the manifest of an image");
    digests.push(await sha256Hex(bytes));
    const variant = variantAmong(parsed.output.manifests);
    if (!variant) return parsed.output;
    if (digests.length <= MAX_NESTED_INDEXES) return read(variant.digest, variant.size);
    throw new UsageError("the image's indexes are nested too deeply; name its manifest by digest");
  };
  const { config, layers } = await read(version);
  if (layers.length === 0) throw new UsageError("the image has no layers; push it as an OCI or Docker schema 2 image");

  const modules = layers.filter(
    ({ mediaType }) => /wasm/.test(mediaType) && !/tar/.test(mediaType) && !isAside(mediaType),
  );
  if (modules.length > 1 && config?.mediaType === WASM_CONFIG) {
    throw new UsageError(`the artifact has ${modules.length} Wasm layers; compose them, and push the result as one`);
  }
  const artifact = modules.at(-1);
  if (artifact) return { digests, bytes: await repository.blob(artifact, MAX_MODULE_BYTES) };
  return { digests, ...moduleAmong(await filesOf(repository, layers)) };
}

function variantAmong(manifests: Descriptor[]): Descriptor | undefined {
  // An attestation is listed under the architecture "unknown", and a signature with an artifact type.
  const images = manifests.filter(
    ({ mediaType, platform }) => ["", ...MANIFEST_TYPES].includes(mediaType) && platform?.architecture !== "unknown",
  );
  return (
    images.find(({ platform }) => platform?.architecture?.startsWith("wasm")) ??
    images.find(({ artifactType }) => !artifactType || /wasm|\.image\./.test(artifactType)) ??
    images[0]
  );
}

/** Metadata, manuals and icons, such as Higress's `application/vnd.module.wasm.doc.v1+markdown`. */
function isAside(mediaType: string): boolean {
  return /json|\+(?!wasm|tar|gzip|zstd)/.test(mediaType);
}

async function filesOf(repository: Repository, layers: Descriptor[]): Promise<Files> {
  const files: Files = new Map();
  let room = MAX_IMAGE_BYTES;
  for (const layer of layers.filter(({ mediaType }) => !isAside(mediaType))) {
    const blob = await repository.blob(layer, room);
    try {
      const content = await decompress(blob, room);
      room -= content.length;
      if (content[0] === 0 && content[1] === 0x61) files.set("plugin.wasm", content);
      else if (isTar(content)) applyLayer(files, entriesOf(content));
      else if (content[0] !== 0 && /\btar\b/.test(layer.mediaType)) throw new Error("it is not a tar archive");
    } catch (error) {
      throw new UsageError(
        `cannot unpack the layer ${layer.digest} within ${MAX_IMAGE_BYTES} bytes: ${messageOf(error)}`,
      );
    }
  }
  return files;
}

function moduleAmong(files: Files): Omit<Pulled, "digests"> {
  const manifest = fileAt(files, "manifest.yaml");
  const document = manifest && parseYaml(new TextDecoder().decode(manifest), "the image's manifest.yaml");
  const extension = document && Problems.in(document).validate(extensionSchema, document.value);
  // A file and the links to it are one module.
  const modules = new Map(
    files.keys().flatMap((name) => (name.endsWith(".wasm") ? [[fileAt(files, name), name]] : [])),
  );
  modules.delete(undefined);
  const name = extension?.module ?? (modules.size === 1 ? [...modules.values()][0] : undefined) ?? "plugin.wasm";
  const bytes = fileAt(files, name);
  if (!bytes) throw new UsageError(`the image has no file ${name}; a manifest.yaml in it can name the module`);
  if (bytes.length > MAX_MODULE_BYTES) throw new UsageError(`${name} is over the limit of ${MAX_MODULE_BYTES} bytes`);
  const phase = extension?.phase ? MAISTRA_PHASES[extension.phase] : undefined;
  return { bytes: new Uint8Array(bytes), phase, priority: extension?.priority ?? undefined };
}
