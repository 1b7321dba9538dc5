import { execFile } from "node:child_process";
import { promisify } from "node:util";
import type { Load } from "./wrk.ts";

const HANDSHAKES_AT_ONCE = 200;

/** Any failed request or status outside 2xx fails the run. */
async function run(url: string, ...options: string[]): Promise<{ requests: number; perSecond: number }> {
  if (!Bun.which("h2load")) throw new Error("this benchmark needs h2load: apt-get install nghttp2-client");
  const { stdout } = await promisify(execFile)("h2load", ["-t1", ...options, url]);
  const requests = Number(/(\d+) succeeded, 0 failed, 0 errored, 0 timeout/.exec(stdout)?.[1]);
  if (!(requests > 0) || !stdout.includes(" 0 3xx, 0 4xx, 0 5xx")) throw new Error(`h2load saw failures:\n${stdout}`);
  return { requests, perSecond: Number(/([\d.]+) req\/s/.exec(stdout)?.[1]) };
}

/** 16 HTTP/2 connections with four requests under way on each. */
export async function h2load(url: string, seconds: number): Promise<Load> {
  const { perSecond } = await run(url, "-c16", "-m4", `-D${seconds}`, "--npn-list=h2");
  return { perSecond, p99Ms: Number.NaN };
}

/** Connections that each make a full TLS handshake and one HTTP/1.1 request. */
export async function handshakes(url: string, seconds: number): Promise<Load> {
  let [total, spent] = [0, 0];
  while (spent < seconds) {
    const { requests, perSecond } = await run(url, "--h1", `-c${HANDSHAKES_AT_ONCE}`, `-n${HANDSHAKES_AT_ONCE}`);
    total += requests;
    spent += requests / perSecond;
  }
  return { perSecond: total / spent, p99Ms: Number.NaN };
}
