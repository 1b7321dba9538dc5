import process from "node:process";

function writeFully(stream: NodeJS.WriteStream, content: string | Uint8Array): Promise<void> {
  // A reader that has left, such as `head`, is no fault of the command.
  if (stream.listenerCount("error") === 0) stream.on("error", () => undefined);
  return new Promise((resolve) => stream.write(content, () => resolve()));
}

/** The command's result, on standard output. */
export function print(text: string): Promise<void> {
  return writeFully(process.stdout, `${text}\n`);
}

export function printJson(report: unknown): Promise<void> {
  return print(JSON.stringify(report, null, 2));
}

/** A message for the operator, on standard error. */
export function tell(message: string): Promise<void> {
  return writeFully(process.stderr, `${message}\n`);
}
