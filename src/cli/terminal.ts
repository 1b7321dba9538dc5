import process from "node:process";
import { printable } from "../base/telemetry/format.ts";

function writeFully(stream: NodeJS.WriteStream, content: string | Uint8Array): Promise<void> {
  // A reader that has left, such as `head`, is no fault of the command.
  if (stream.listenerCount("error") === 0) stream.on("error", () => undefined);
  return new Promise((resolve) => stream.write(content, () => resolve()));
}

/** The command's result, on standard output. */
export function print(text: string): Promise<void> {
  return writeFully(process.stdout, `${text}\n`);
}

/** Stored bytes: as they are into a pipe, but never so that they can drive a terminal. */
export function printValue(bytes: Uint8Array): Promise<void> {
  if (!process.stdout.isTTY) return writeFully(process.stdout, bytes);
  return print(new TextDecoder().decode(bytes).split("\n").map(printable).join("\n"));
}

export function printJson(report: unknown): Promise<void> {
  return print(JSON.stringify(report, null, 2));
}

/** A message for the operator, on standard error. */
export function tell(message: string): Promise<void> {
  return writeFully(process.stderr, `${message}\n`);
}

/** Aligns rows in columns. The cells may hold text from anywhere. */
export function formatTable(rows: readonly (readonly (string | number)[])[]): string {
  const cells = rows.map((row) => row.map((cell) => printable(String(cell))));
  const widths = cells[0]?.map((_, column) => Math.max(...cells.map((row) => row[column]?.length ?? 0))) ?? [];
  return cells
    .map((row) =>
      row
        .map((cell, column) => cell.padEnd(widths[column] ?? 0))
        .join("  ")
        .trimEnd(),
    )
    .join("\n");
}
