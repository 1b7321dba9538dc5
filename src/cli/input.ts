import { Buffer } from "node:buffer";
import process from "node:process";
import { UsageError } from "../base/errors.ts";
import { tell } from "./terminal.ts";

const [INTERRUPT, END_OF_INPUT, BACKSPACE] = ["\x03", "\x04", "\x7f"];

export async function readStandardInput(maxBytes: number): Promise<Buffer> {
  const chunks: Buffer[] = [];
  let total = 0;
  for await (const chunk of process.stdin as AsyncIterable<Buffer>) {
    total += chunk.length;
    if (total > maxBytes) throw new UsageError(`the input is larger than the limit of ${maxBytes} bytes`);
    chunks.push(chunk);
  }
  return Buffer.concat(chunks);
}

/** Reads one line from the terminal without showing it. */
export async function promptHidden(prompt: string): Promise<Buffer> {
  process.stdin.setRawMode(true).setEncoding("utf8");
  await tell(prompt);
  const typed: string[] = [];
  try {
    for await (const text of process.stdin.iterator({ destroyOnReturn: false }) as AsyncIterable<string>) {
      if (/[\r\n]./s.test(text.replace(/\r\n$/, "")))
        throw new UsageError("that has several lines; redirect a file into this command");
      for (const key of text) {
        if (key === INTERRUPT) throw new UsageError("cancelled");
        if (["\r", "\n", END_OF_INPUT].includes(key)) return Buffer.from(typed.join(""));
        if (key === BACKSPACE) typed.pop();
        else typed.push(key);
      }
    }
    return Buffer.from(typed.join(""));
  } finally {
    process.stdin.setRawMode(false);
  }
}
