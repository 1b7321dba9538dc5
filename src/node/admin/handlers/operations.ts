import { OperatorError } from "../../../base/errors.ts";
import { historyOf } from "../../../gateway/statistics/traffic.ts";
import { findGaps } from "../backup-gaps.ts";
import type { AdminServices, Handlers } from "../services.ts";
import { statusOf } from "./status.ts";

type NodeOperation = "status" | "traffic" | "logs" | "reload" | "snapshot" | "snapshotFile" | "discardSnapshot";

export function operationHandlers(services: AdminServices): Handlers<NodeOperation> {
  const { gateways, output, backups } = services;
  return {
    status: () => statusOf(services),
    traffic: async () => historyOf((await gateways.statistics()).traffic),
    logs({ lines, level, follow }) {
      const stream = output.history.read(Number(lines), level, follow === "true");
      if (!stream) throw new OperatorError("too many readers are following the log; close some");
      return { stream, length: undefined };
    },
    reload: async () => ({ warnings: await services.reload() }),
    async snapshot() {
      // Before the copy, which lacks what is deployed while it is made.
      const { catalog } = services.deployments;
      return { ...(await backups.create()), gaps: await findGaps(backups.folder, catalog, services.deployments) };
    },
    snapshotFile: ({ id, name }) => backups.read(id, name),
    discardSnapshot: ({ id }) => backups.discard(id).then(() => ({})),
  };
}
