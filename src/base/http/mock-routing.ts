import process from "node:process";
import { getHeader, type HeaderList } from "./headers.ts";

const VARIABLE = "EDGED_TEST_DETOUR";
export const BUILT_IN_ORIGIN = "http://fastedge-builtin.debug";
/** Tells the mock server where a request was meant to go. */
export const TARGET_HEADER = "x-edged-target";

export interface MockRouting {
  /** Of the mock server, on loopback. */
  port: number;
  /** Which requests it takes, besides those to the built-in origin. */
  takes: "all" | "proxied" | "none";
}

export function setMockRouting(routing: MockRouting | undefined): void {
  if (routing) process.env[VARIABLE] = JSON.stringify(routing);
  else delete process.env[VARIABLE];
}

export function currentMockRouting(): MockRouting | undefined {
  const text = process.env[VARIABLE];
  return text ? JSON.parse(text) : undefined;
}

export function isProxied(headers: HeaderList): boolean {
  return getHeader(headers, "cdn-loop") !== undefined;
}

/** Whether a request to the server `origin`, which is a URL with no path, goes to the mock server instead. */
export function isMocked({ takes }: MockRouting, origin: string, headers: HeaderList): boolean {
  return takes === "all" || origin === BUILT_IN_ORIGIN || (takes === "proxied" && isProxied(headers));
}
