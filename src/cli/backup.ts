import { createWriteStream } from "node:fs";
import { mkdir, readdir } from "node:fs/promises";
import { join } from "node:path";
import { pipeline } from "node:stream/promises";
import { OperatorError, systemReason } from "../base/errors.ts";
import { UNFINISHED_BACKUP, writeAtomically } from "../stores/data-directory.ts";
import { AdminClient, type NodeOptions } from "./admin-client.ts";
import { tell } from "./terminal.ts";

/** The files come through the admin API, since the node may be on another host and can write only to its own folder. */
export async function backup(target: string, options: NodeOptions): Promise<void> {
  const node = await AdminClient.find(options);
  const inTarget = <T>(action: Promise<T>): Promise<T> =>
    action.catch((error) => {
      throw error instanceof OperatorError
        ? error
        : new OperatorError(`cannot back up to ${target}: ${systemReason(error)}`);
    });
  await inTarget(mkdir(target, { recursive: true, mode: 0o700 }));
  if ((await inTarget(readdir(target))).length > 0)
    throw new OperatorError(`${target} is not empty; name a new folder`);

  const { id, files, gaps } = await node.call("snapshot", {});
  try {
    await inTarget(
      download(
        node,
        id,
        files.map(({ name }) => name),
        target,
      ),
    );
  } finally {
    await node.call("discardSnapshot", { id }).catch(() => undefined);
  }
  if (gaps.length > 0) {
    throw new OperatorError(
      [`${target} has all that the node has, but would not restore it whole:`, ...gaps].join("\n  "),
    );
  }
  const megabytes = files.reduce((total, { bytes }) => total + bytes, 0) / 1e6;
  await tell(
    `Backed up ${Math.max(megabytes, 0.1).toFixed(1)} MB to ${target}. It holds the node's keys, so keep it private.`,
  );
}

async function download(node: AdminClient, id: string, names: string[], target: string): Promise<void> {
  await writeAtomically(join(target, "format"), `${UNFINISHED_BACKUP}\n`);
  await mkdir(join(target, "modules"), { mode: 0o700 });
  for (const name of names.filter((candidate) => candidate !== "format")) {
    if (!/^(modules\/)?\w[\w.-]*$/.test(name)) throw new OperatorError("the node named a file outside the backup");
    const file = createWriteStream(join(target, name), { mode: 0o600, flush: true });
    await pipeline(await node.open("snapshotFile", { id, name }), file);
  }
  const format = await (await node.open("snapshotFile", { id, name: "format" })).toArray();
  await writeAtomically(join(target, "format"), format.join(""));
}
