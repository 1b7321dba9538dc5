import { createReadStream } from "node:fs";
import { link, mkdir, readdir, rm, stat } from "node:fs/promises";
import { join } from "node:path";
import { codeOf, NotFoundError, OperatorError, systemReason } from "../base/errors.ts";
import type { StreamBody } from "../base/http/body.ts";
import { Serial } from "../base/serial.ts";
import type { StoreService } from "./service.ts";

/** Each is only ever replaced whole, so a hard link to it is a copy that holds still. */
const SMALL_FILES = ["format", "fleet.json", "keyring.json", "secret.key", "admin.token"];
const ABANDONED_AFTER_MS = 60 * 60_000;

export interface Snapshot {
  id: string;
  files: { name: string; bytes: number }[];
}

/** One consistent copy of the data directory at a time, kept inside it until it has been downloaded. */
export class Backups {
  readonly folder: string;
  private readonly serial = new Serial();
  private snapshot: Snapshot | undefined;
  private timer: ReturnType<typeof setTimeout> | undefined;

  constructor(
    private readonly directory: string,
    private readonly stores: StoreService,
  ) {
    this.folder = join(directory, "snapshot");
  }

  create(): Promise<Snapshot> {
    return this.serial.run(async () => {
      await this.clear();
      try {
        this.snapshot = { id: crypto.randomUUID(), files: await this.copy() };
      } catch (error) {
        await this.clear();
        throw new OperatorError(`cannot make a snapshot in ${this.directory}: ${systemReason(error)}`);
      }
      this.timer = setTimeout(() => void this.discard().catch(() => undefined), ABANDONED_AFTER_MS);
      return this.snapshot;
    });
  }

  read(id: string, name: string): StreamBody {
    const file = this.snapshot?.id === id ? this.snapshot.files.find((entry) => entry.name === name) : undefined;
    if (!file) throw new NotFoundError("the snapshot is gone, as it is when another backup has begun since");
    this.timer?.refresh();
    return { stream: createReadStream(join(this.folder, name)), length: file.bytes };
  }

  /** With an `id`, only if that is still the snapshot. */
  discard(id?: string): Promise<void> {
    return this.serial.run(() => (id === undefined || id === this.snapshot?.id ? this.clear() : undefined));
  }

  private async clear(): Promise<void> {
    clearTimeout(this.timer);
    this.snapshot = undefined;
    await rm(this.folder, { recursive: true, force: true });
  }

  private async copy(): Promise<Snapshot["files"]> {
    await mkdir(join(this.folder, "modules"), { recursive: true, mode: 0o700 });
    // Modules are linked on both sides of the database's copy, since one may be pruned or added meanwhile.
    const names = new Set(["data.mdb", ...(await this.linkAll(await this.moduleNames()))]);
    await this.stores.call((server) => server.copyTo(this.folder));
    for (const name of await this.linkAll([...SMALL_FILES, ...(await this.moduleNames())])) names.add(name);
    return Promise.all([...names].map(async (name) => ({ name, bytes: (await stat(join(this.folder, name))).size })));
  }

  private async moduleNames(): Promise<string[]> {
    const names = await readdir(join(this.directory, "modules")).catch(() => []);
    return names.filter((name) => name.endsWith(".wasm")).map((name) => `modules/${name}`);
  }

  private async linkAll(names: string[]): Promise<string[]> {
    const linked: string[] = [];
    for (const name of names) {
      try {
        await link(join(this.directory, name), join(this.folder, name));
        linked.push(name);
      } catch (error) {
        if (codeOf(error) !== "ENOENT" && codeOf(error) !== "EEXIST") throw error;
      }
    }
    return linked;
  }
}
