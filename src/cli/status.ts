import type { NodeStatus } from "../admin/status.ts";
import { AdminClient, type NodeOptions } from "./admin-client.ts";
import { formatTable, print, printJson } from "./terminal.ts";

export async function status(options: NodeOptions & { json?: boolean }): Promise<void> {
  const report = await (await AdminClient.find(options)).get<NodeStatus>("/v1/status");
  if (options.json) return printJson(report);
  const { node, members, flares } = report;
  const tables = [
    [
      ["NODE", "VERSION", "STARTED", "HTTP"],
      [node.name, node.version, node.started, node.http ?? "-"],
    ],
    [["MEMBER", "STATE", "ADDRESS", "ID"], ...members.map((m) => [m.name, m.state, m.address ?? "-", m.id ?? "-"])],
    [
      ["FLARE", "SITE", "WORKER", "QUEUED", "WEBSOCKETS", "SHA-256"],
      ...flares.map((f) => [
        f.name,
        f.site,
        f.running ? "running" : "idle",
        f.queued,
        f.connections,
        f.sha256.slice(0, 12),
      ]),
    ],
  ];
  await print(
    tables
      .filter((rows) => rows.length > 1)
      .map(formatTable)
      .join("\n\n"),
  );
}
