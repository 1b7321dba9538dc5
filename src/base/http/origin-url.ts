import { Buffer } from "node:buffer";
import { unbracketed } from "./authority.ts";

/** What Linux has room for. */
const MAX_SOCKET_PATH_BYTES = 107;

export interface OriginUrl {
  /** The URL without its base path. */
  server: string;
  scheme: "http" | "https" | "h2c";
  /** What the server calls itself in `Host`. */
  authority: string;
  host: string;
  port: number;
  /** A Unix socket, in place of the host and port. */
  socketPath: string | undefined;
  /** Goes before the path of every request. It is empty, or starts with a slash and does not end in one. */
  basePath: string;
}

/** Reads `http://`, `https://` or `h2c://` with a host and perhaps a path, or `unix:` with an absolute path. */
export function parseOriginUrl(text: string): OriginUrl | undefined {
  const socketPath = /^unix:(?:\/\/)?(\/[^\0]*[^\0/])$/.exec(text)?.[1];
  if (socketPath !== undefined) {
    if (Buffer.byteLength(socketPath) > MAX_SOCKET_PATH_BYTES) return undefined;
    const names = { authority: "localhost", host: "localhost", port: 80 };
    return { server: `unix:${socketPath}`, scheme: "http", ...names, socketPath, basePath: "" };
  }
  const isH2c = /^h2c:/i.test(text);
  const url = URL.parse(isH2c ? text.replace(/^h2c/i, "http") : text);
  if (!url || !/^https?:$/.test(url.protocol) || url.href !== url.origin + url.pathname) return undefined;
  const scheme = isH2c ? "h2c" : url.protocol === "https:" ? "https" : "http";
  return {
    server: `${scheme}://${url.host}`,
    scheme,
    authority: url.host,
    host: unbracketed(url.hostname),
    port: Number(url.port || (scheme === "https" ? 443 : 80)),
    socketPath: undefined,
    basePath: url.pathname.replace(/\/+$/, ""),
  };
}
