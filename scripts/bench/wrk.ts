import { execFile } from "node:child_process";
import { promisify } from "node:util";

export interface Load {
  perSecond: number;
  p99Ms: number;
}

const UNIT_MS: Record<string, number> = { us: 0.001, ms: 1, s: 1000 };

/** One thread. Any error or status outside 2xx fails the run. */
export async function wrk(
  url: string,
  seconds: number,
  connections = 64,
  headers: Record<string, string> = {},
): Promise<Load> {
  if (!Bun.which("wrk")) throw new Error("this benchmark needs wrk: apt-get install wrk");
  const extra = Object.entries(headers).flatMap((line) => ["-H", line.join(": ")]);
  const { stdout } = await promisify(execFile)("wrk", [
    "-t1",
    `-c${connections}`,
    `-d${seconds}s`,
    "--latency",
    ...extra,
    url,
  ]);
  if (/Non-2xx|Socket errors/.test(stdout)) throw new Error(`wrk saw failures:\n${stdout}`);
  const [, p99, unit = ""] = /99%\s+([\d.]+)(\w+)/.exec(stdout) ?? [];
  return {
    perSecond: Number(/Requests\/sec:\s+([\d.]+)/.exec(stdout)?.[1]),
    p99Ms: Number(p99) * Number(UNIT_MS[unit]),
  };
}
