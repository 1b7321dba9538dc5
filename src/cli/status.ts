import { AdminClient, type ReportOptions } from "./admin-client.ts";
import { flareTable } from "./deploy.ts";
import { formatTable, print, printJson } from "./terminal.ts";

export async function status(options: ReportOptions): Promise<void> {
  const report = await (await AdminClient.find(options)).call("status", {});
  if (options.json) return printJson(report);
  const { node, members, flares } = report;
  const addresses = [node.http, node.https].filter(Boolean).join(" ");
  const tables = [
    formatTable([
      ["NODE", "VERSION", "STARTED", "SERVING"],
      [node.name, node.version, node.started, addresses],
    ]),
    formatTable([
      ["MEMBER", "STATE", "ADDRESS", "ID"],
      ...members.map((m) => [m.name, m.state, m.address ?? "-", m.id ?? "-"]),
    ]),
  ];
  await print((flares.length > 0 ? [...tables, flareTable(flares)] : tables).join("\n\n"));
}
