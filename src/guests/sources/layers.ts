/** The files that an image's layers add up to. They stay in memory, so no name in one becomes a path on the disk. */
import { posix } from "node:path";
import { UsageError } from "../../base/errors.ts";
import type { TarEntry } from "./tar.ts";

const MAX_LINKS_FOLLOWED = 40;
const MAX_DEPTH = 128;

/** By path, with no leading slash: a file's content, or a symbolic link's target. */
export type Files = Map<string, Uint8Array | string>;

/**
 * An entry replaces what earlier layers have at its path, but two folders merge. A whiteout hides a file or a folder,
 * or with `.wh..wh..opq` its own folder's content, of earlier layers only.
 */
export function applyLayer(files: Files, entries: Iterable<TarEntry>): void {
  const hidden = new Set<string>();
  const added: Files = new Map();
  for (const { name, isFolder, data, symlink, hardLink } of entries) {
    const path = pathOf(name);
    const { dir, base } = posix.parse(`/${path}`);
    for (const folder of foldersAbove(path)) files.delete(folder);
    if (base === ".wh.") throw new Error("a whiteout in it names no file");
    if (base.startsWith(".wh.")) {
      hidden.add(pathOf(base === ".wh..wh..opq" ? dir : posix.join(dir, base.slice(".wh.".length))));
    } else if (isFolder) files.delete(path);
    else {
      const linked = hardLink && (added.get(pathOf(hardLink)) ?? files.get(pathOf(hardLink)));
      const content = data ?? symlink ?? linked;
      hidden.add(path);
      if (content) added.set(path, content);
    }
  }
  for (const path of files.keys()) {
    if (["", ...foldersAbove(path), path].some((name) => hidden.has(name))) files.delete(path);
  }
  for (const [path, content] of added) files.set(path, content);
}

/** Follows symbolic links, which cannot lead out of the image. An empty file counts as absent. */
export function fileAt(files: Files, name: string): Uint8Array | undefined {
  let path = pathOf(name);
  for (let followed = 0; followed <= MAX_LINKS_FOLLOWED; followed++) {
    const first = [...foldersAbove(path), path].find((candidate) => files.has(candidate)) ?? path;
    const content = files.get(first);
    if (typeof content !== "string") return first === path && content?.length ? content : undefined;
    path = pathOf(posix.resolve("/", posix.dirname(first), content) + path.slice(first.length));
  }
  return undefined;
}

function pathOf(name: string): string {
  return posix.resolve("/", name).slice(1);
}

/** Outermost first, and without the root. */
function foldersAbove(path: string): string[] {
  const folders = Array.from(path.matchAll(/\//g).take(MAX_DEPTH + 1), ({ index }) => path.slice(0, index));
  if (folders.length > MAX_DEPTH) throw new UsageError(`a path in the image is over ${MAX_DEPTH} folders deep`);
  return folders;
}
