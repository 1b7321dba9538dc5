import { access, chown, constants, mkdir, open, readFile, rename, stat, writeFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import process from "node:process";
import { codeOf, OperatorError, systemReason } from "../base/errors.ts";
import { tryLockFile, type Unlock } from "../base/platform/file-lock.ts";

/** The version of everything in the data directory. docs/architecture.md describes it. */
export const DATA_FORMAT = 1;

/** In place of the format until a backup is whole. */
export const UNFINISHED_BACKUP = "an unfinished backup";

export class DirectoryLockedError extends OperatorError {}

/** Creates the data directory if need be, locks it against other processes and checks its format. */
export async function claimDataDirectory(directory: string, setting = "node.data_dir"): Promise<Unlock> {
  let unlock: Unlock | undefined;
  try {
    await mkdir(directory, { recursive: true, mode: 0o700 });
    await access(directory, constants.R_OK | constants.W_OK);
    unlock = await tryLockFile(join(directory, "lock"));
    if (!unlock) {
      throw new DirectoryLockedError(
        `the data directory ${directory} is locked by another edged; stop that one, or set another ${setting}`,
      );
    }
    await giveToOwnerOfFolder(join(directory, "lock"));
    await checkFormat(directory);
    return unlock;
  } catch (error) {
    unlock?.();
    if (error instanceof OperatorError) throw error;
    throw new OperatorError(
      `cannot write to the data directory ${directory}: ${systemReason(error)}; mend that, or set another ${setting}`,
    );
  }
}

async function checkFormat(directory: string): Promise<void> {
  const path = join(directory, "format");
  const stamp = (await readIfPresent(path))?.toString().trim();
  if (stamp === undefined) return writeAtomically(path, `${DATA_FORMAT}\n`);
  if (stamp === UNFINISHED_BACKUP) {
    throw new OperatorError(`${directory} is a backup that was cut short; restore one that finished`);
  }
  if (!/^[1-9]\d{0,5}$/.test(stamp)) {
    throw new OperatorError(`${path} holds no format number; restore the directory`);
  }
  if (Number(stamp) > DATA_FORMAT) {
    throw new OperatorError(
      `the data directory ${directory} has format ${stamp}, and this edged reads up to ${DATA_FORMAT}; run a newer edged`,
    );
  }
}

export async function readIfPresent(path: string): Promise<Buffer | undefined> {
  try {
    return await readFile(path);
  } catch (error) {
    if (codeOf(error) === "ENOENT") return undefined;
    throw error;
  }
}

/** After a crash the file is as it was or wholly new. Only its folder's owner can read it, even if root wrote it. */
export async function writeAtomically(path: string, content: string | Uint8Array): Promise<void> {
  await using folder = await open(dirname(path), "r");
  await writeFile(`${path}.new`, content, { mode: 0o600, flush: true });
  await giveToOwnerOfFolder(`${path}.new`);
  await rename(`${path}.new`, path);
  await folder.sync();
}

async function giveToOwnerOfFolder(path: string): Promise<void> {
  const { uid, gid } = await stat(dirname(path));
  if (process.getuid?.() === 0 && uid !== 0) await chown(path, uid, gid);
}
