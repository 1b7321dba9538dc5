/** How `edged test` brings a node's outbound requests to its mocks. Workers learn of it through the environment. */
import type { RequestOptions } from "node:http";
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

/** The request as it is sent to the mock server, if that takes it. */
export function divert({ port, takes }: MockRouting, url: URL, options: RequestOptions): RequestOptions | undefined {
  const given = options.headers ?? {};
  const lines: HeaderList = Array.isArray(given) ? given : Object.entries(given).flat().map(String);
  const isTaken = takes === "all" || url.origin === BUILT_IN_ORIGIN || (takes === "proxied" && isProxied(lines));
  if (!isTaken) return undefined;
  const headers = [...lines, TARGET_HEADER, url.origin, ...(getHeader(lines, "host") ? [] : ["host", url.host])];
  return { ...options, host: "127.0.0.1", port, agent: false, lookup: undefined, headers };
}
