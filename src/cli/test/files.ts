import { readdirSync, statSync } from "node:fs";
import { join } from "node:path";

export function scenariosIn(folder: string): string[] {
  return readdirSync(folder, { withFileTypes: true })
    .sort((a, b) => (a.name < b.name ? -1 : 1))
    .flatMap((entry) => {
      const path = join(folder, entry.name);
      if (entry.isDirectory()) return ["node_modules", ".git", "target"].includes(entry.name) ? [] : scenariosIn(path);
      return /\.test\.(json|ya?ml)$/.test(entry.name) ? [path] : [];
    });
}

function stamp(path: string): string {
  try {
    const stats = statSync(path);
    return stats.isDirectory() ? scenariosIn(path).join() : `${stats.mtimeMs}/${stats.size}`;
  } catch {
    return "";
  }
}

/** Notes each file's state as it is added, so that a change during a run counts too. */
export class Watched {
  private readonly stamps = new Map<string, string>();

  add(path: string): void {
    if (!this.stamps.has(path)) this.stamps.set(path, stamp(path));
  }

  get changed(): boolean {
    return this.stamps.entries().some(([path, before]) => stamp(path) !== before);
  }
}
