import { open, rm, stat, writeFile } from "node:fs/promises";
import { join } from "node:path";
import { codeOf } from "../base/errors.ts";
import type { Logger } from "../base/telemetry/log.ts";
import { TOKEN_FILE, URL_FILE } from "./admin/access.ts";

const INTERVAL_MS = 1000;
/** Is there from the start of a run until its orderly end. */
const RUNNING_FILE = "running";

/** Files whose loss a running node does not feel, with what that will cost. */
const KEPT_FILES = {
  "data.mdb": 'the stores end with this run, unless you take "edged backup" now and restore it',
  "fleet.json": "restore it, or the node may have to join its fleet again",
  "keyring.json": "restore it, or deployed secrets must come from other members after a restart",
  "secret.key": "restore it, or deployed secrets must come from other members after a restart",
  [TOKEN_FILE]: "commands cannot reach the node until it restarts",
};

/** Logs troubles that would otherwise give no sign: a crash, a lost file, and running out of descriptors. */
export class HostMonitor {
  private readonly present = new Set<string>();
  private isStarved = false;
  private timer: ReturnType<typeof setInterval> | undefined;

  constructor(
    private readonly directory: string,
    private readonly log: Logger,
  ) {}

  /** Once the directory is claimed, and before anything is made in it. */
  async start(): Promise<void> {
    const database = join(this.directory, "data.mdb");
    if ((await this.has(URL_FILE)) && !(await this.has("data.mdb")))
      this.log.error(`${database} is gone, so the stores start empty; to keep what they held, restore a backup`);
    // LMDB has no checksums, so a damaged page ends the process with no word of why.
    if (await this.has(RUNNING_FILE)) {
      this.log.warn(
        `the last run was cut off; if by a bus error or a segmentation fault, ${database} may be damaged: restore a backup`,
      );
    }
    // A full disk must not keep the node from serving.
    await writeFile(join(this.directory, RUNNING_FILE), "", { mode: 0o600 }).catch(() => undefined);
    this.timer = setInterval(() => void this.look(), INTERVAL_MS);
  }

  async look(): Promise<void> {
    for (const [name, remedy] of Object.entries(KEPT_FILES)) {
      if (await this.has(name)) this.present.add(name);
      else if (this.present.delete(name)) this.log.error(`${join(this.directory, name)} has been deleted; ${remedy}`);
    }
    const isStarved = await open("/dev/null").then(
      (file) => file.close().then(() => false),
      (error) => codeOf(error) === "EMFILE" || codeOf(error) === "ENFILE",
    );
    if (isStarved && !this.isStarved)
      this.log.error("out of file descriptors, so no connection is accepted; raise LimitNOFILE or ulimit -n");
    this.isStarved = isStarved;
  }

  async stop(): Promise<void> {
    if (this.timer === undefined) return;
    clearInterval(this.timer);
    await rm(join(this.directory, RUNNING_FILE), { force: true }).catch(() => undefined);
  }

  private has(name: string): Promise<boolean> {
    return stat(join(this.directory, name)).then(Boolean, (error) => codeOf(error) !== "ENOENT");
  }
}
