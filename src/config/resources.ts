import { resolve } from "node:path";
import { isDeepStrictEqual } from "node:util";
import * as v from "valibot";
import { UsageError } from "../base/errors.ts";
import { readTextFile } from "./files.ts";
import type { FilterEntry } from "./guest-schema.ts";
import { Problems } from "./problems.ts";
import { daprComponent, daprPipeline, type Resource, serviceMeshExtension, wasmPlugin } from "./resource-shapes.ts";
import { siteSchema } from "./schema.ts";
import { type KeyPath, parseYamlDocuments, type YamlFile } from "./yaml.ts";

const MAX_RESOURCE_BYTES = 8 * 1024 * 1024;
const KINDS = "WasmPlugin, ServiceMeshExtension, Component or Configuration";

interface ResourceFile {
  plugins: Resource[];
  components: Resource[];
  /** Present when the file has a Dapr Configuration. */
  pipeline: string[] | undefined;
}

/** `kubectl get -o yaml` wraps what it finds in a list. */
function unwrapped(document: YamlFile): YamlFile[] {
  const { kind, items } = (document.value ?? {}) as { kind?: unknown; items?: unknown };
  if (typeof kind !== "string" || !kind.endsWith("List") || !Array.isArray(items))
    return document.value === null ? [] : [document];
  return items.map((value, index) => ({ value, locate: (path) => document.locate(["items", index, ...path]) }));
}

function bareEntry(resource: string | undefined): FilterEntry | undefined {
  return v.parse(siteSchema.entries.filters, [{ resource }])[0];
}

/** Skipping such a document would leave out a filter that was meant to run. */
function isMisspelt(kind: string, apiVersion: string): boolean {
  const letters = kind
    .normalize("NFKC")
    .replace(/[^a-z]/gi, "")
    .toLowerCase();
  return (
    /^extensions\.(istio|higress)\./.test(apiVersion) ||
    KINDS.toLowerCase()
      .split(/, | or /)
      .includes(letters)
  );
}

async function readResourceFile(path: string, warn: (message: string) => void): Promise<ResourceFile> {
  const file: ResourceFile = { plugins: [], components: [], pipeline: undefined };
  const add = (list: Resource[], resource: Resource | undefined): unknown => resource && list.push(resource);
  let understood = 0;
  for (const document of parseYamlDocuments(await readTextFile(path, MAX_RESOURCE_BYTES), path).flatMap(unwrapped)) {
    const [{ value }, problems] = [document, Problems.in(document)];
    const { kind, apiVersion } = problems.validate(
      v.object({ kind: v.string(), apiVersion: v.nullish(v.string(), "") }),
      value,
    );
    understood++;
    if (kind === "WasmPlugin") add(file.plugins, wasmPlugin(value, problems));
    else if (kind === "ServiceMeshExtension") add(file.plugins, serviceMeshExtension(value, problems));
    else if (kind === "Component") add(file.components, daprComponent(value, problems));
    else if (kind === "Configuration") file.pipeline = [...(file.pipeline ?? []), ...daprPipeline(value, problems)];
    else {
      understood--;
      if (isMisspelt(kind, apiVersion)) problems.error(["kind"], `must be ${KINDS}`);
      problems.throwIfAny();
      problems.warn(["kind"], `is not ${KINDS}, so the document is skipped`);
    }
    problems.warnings.forEach(warn);
  }
  if (understood === 0) throw new UsageError(`${path} has no ${KINDS}`);
  const key = ({ name, namespace }: Resource): string => `${name}\0${namespace}`;
  file.plugins.sort((a, b) => Number(key(a) > key(b)) - Number(key(a) < key(b)));
  return file;
}

/**
 * The filters of each entry's resource file. A Dapr component runs where a Configuration of the site lists it; on a site
 * with no Configuration, naming its file is enough.
 */
export async function readResources(
  entries: readonly FilterEntry[],
  paths: readonly KeyPath[],
  folder: string,
  problems: Problems,
): Promise<Resource[][]> {
  const at = (index: number): KeyPath => [...(paths[index] ?? []), "resource"];
  const files: (ResourceFile | undefined)[] = [];
  for (const [index, { resource }] of entries.entries()) {
    if (resource === undefined) continue;
    const warn = (message: string): void => problems.warn(at(index), message);
    files[index] = await problems.attempt(at(index), () => readResourceFile(resolve(folder, resource), warn));
  }
  const components = files.flatMap((file) => file?.components ?? []);
  const listed = files.some((file) => file?.pipeline) ? files.flatMap((file) => file?.pipeline ?? []) : undefined;

  return Array.from(files, (file, index) => {
    if (!file) return [];
    if (!listed) return [...file.plugins, ...file.components];
    for (const { name } of file.components.filter((component) => !listed.includes(component.name))) {
      problems.warn(at(index), `no Configuration lists the component "${name}", so it does not run`);
    }
    const isBorrowed = file.components.length > 0 && !file.pipeline && file.plugins.length === 0;
    if (isBorrowed && !isDeepStrictEqual(entries[index], bareEntry(entries[index]?.resource))) {
      problems.error(
        at(index),
        "its components take their keys from the entry of their Configuration; move them there",
      );
    }
    const pipeline = (file.pipeline ?? []).flatMap((name) => {
      const component = components.find((candidate) => candidate.name === name);
      if (!component) problems.error(at(index), `no Component is named "${name}"; add its file as a resource too`);
      return component ?? [];
    });
    return [...file.plugins, ...pipeline];
  });
}
