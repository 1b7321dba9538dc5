import { Buffer } from "node:buffer";
import { concat } from "../bytes.ts";
import { messageOf, UsageError } from "../errors.ts";

/** The source did not give what was asked for, for which a cached copy may stand in. */
export class SourceDownError extends UsageError {}

export interface Credentials {
  username: string;
  password: string;
}

export function basicAuthorization({ username, password }: Credentials): string {
  return `Basic ${Buffer.from(`${username}:${password}`).toString("base64")}`;
}

/** A URL as messages may show it: credentials and a query may be secret. */
export function shown(url: string): string {
  return url.replace(/\/\/[^/]*@/, "//").replace(/[?#].*/s, "");
}

/** Follows redirects, which lose `Authorization` when they leave the origin. */
export async function get(url: URL, headers: Record<string, string>, signal: AbortSignal): Promise<Response> {
  try {
    return await fetch(url, { headers: { "user-agent": "edged", ...headers }, signal });
  } catch (error) {
    const cause = signal.aborted ? "it took too long" : messageOf((error as Error).cause ?? error);
    throw new SourceDownError(`cannot reach ${url.origin}: ${cause.replace(/\?\S*/g, "")}`);
  }
}

/** The body of a successful response. */
export async function contentOf(response: Response, url: URL, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
  if (!response.ok) {
    await response.body?.cancel();
    const remedy = [401, 403].includes(response.status) ? `; check the entry for "${url.host}" under registries` : "";
    throw new SourceDownError(`${shown(url.href)} answered ${response.status}${remedy}`);
  }
  const chunks: Uint8Array[] = [];
  let length = 0;
  try {
    for await (const chunk of (response.body ?? []) as AsyncIterable<Uint8Array>) {
      length += chunk.length;
      if (length > maxBytes) break;
      chunks.push(chunk);
    }
  } catch (error) {
    throw new SourceDownError(`${shown(url.href)} broke off: ${messageOf(error)}`);
  }
  if (length > maxBytes) throw new UsageError(`${shown(url.href)} is larger than the limit of ${maxBytes} bytes`);
  return concat(chunks);
}

export async function download(
  address: URL,
  credentials: Credentials | undefined,
  maxBytes: number,
  signal: AbortSignal,
): Promise<Uint8Array<ArrayBuffer>> {
  const url = new URL(address);
  const [username, password] = [url.username, url.password].map(decodeURIComponent) as [string, string];
  const login = username || password ? { username, password } : credentials;
  url.username = url.password = "";
  return contentOf(await get(url, login ? { authorization: basicAuthorization(login) } : {}, signal), url, maxBytes);
}
