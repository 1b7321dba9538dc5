import { spawn } from "node:child_process";
import process from "node:process";
import { createInterface } from "node:readline";
import { OperatorError } from "../base/errors.ts";
import { formatText, parseJsonLine, printable } from "../base/telemetry/format.ts";
import type { LogLevel } from "../base/telemetry/log.ts";
import { AdminClient, type NodeOptions, type ReportOptions } from "./admin-client.ts";
import { print, tell } from "./terminal.ts";

export async function reload(options: NodeOptions): Promise<void> {
  const { warnings } = await (await AdminClient.find(options)).call("reload", {});
  for (const warning of warnings) await tell(`edged: warning: ${printable(warning)}`);
  await tell("Reloaded.");
}

interface LogOptions extends ReportOptions {
  follow?: boolean;
  lines: string;
  level: LogLevel;
  flare?: string;
}

export async function logs(options: LogOptions): Promise<void> {
  const { follow, lines, level, flare, json } = options;
  const node = await AdminClient.find(options);
  const response = await node.open("logs", { lines, level, follow: follow ? "true" : "false" });
  const reader = createInterface({ input: response });
  // Whoever reads this has left, as `head` does.
  let abandoned = false;
  process.stdout.on("error", () => {
    abandoned = true;
    reader.close();
  });
  try {
    for await (const line of reader) {
      const record = parseJsonLine(line);
      if (flare === undefined || record.fields.flare === flare)
        await print(json ? printable(line) : formatText(record));
    }
  } catch (error) {
    throw node.unreachable(error);
  }
  if (follow && !abandoned) throw new OperatorError("the node has stopped");
}

export async function dashboard(options: NodeOptions & { open: boolean }): Promise<void> {
  const node = await AdminClient.find(options);
  const link = `${node.url.href.replace(/\/?$/, "/")}#code=${(await node.call("signInCode", {})).code}`;
  await print(link);
  await tell("The link signs one browser in, within five minutes.");
  if (!options.open || !(process.env.DISPLAY || process.env.WAYLAND_DISPLAY)) return;
  const browser = spawn("xdg-open", [link], { detached: true, stdio: "ignore" });
  await new Promise((resolve) => browser.on("spawn", resolve).on("error", resolve));
}
