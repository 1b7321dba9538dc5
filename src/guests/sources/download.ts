import { Buffer } from "node:buffer";
import querystring from "node:querystring";
import { concat } from "../../base/bytes.ts";
import { messageOf, UsageError } from "../../base/errors.ts";
import { parseJson } from "../../base/json.ts";

const MAX_ERROR_BYTES = 64 * 1024;
/** In the words of Deno and of Bun. */
const UNTRUSTED =
  /invalid peer certificate|self.signed|CERT_|unable to (get|verify) .*certificate|certificate has expired/;

/** The source did not give what was asked for, for which a cached copy may stand in. */
export class SourceDownError extends UsageError {}

/** The source speaks TLS, with a certificate that is not accepted. */
export class UntrustedError extends SourceDownError {}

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
    const message = `cannot reach ${url.origin}: ${cause.replace(/\?\S*/g, "")}`;
    if (!UNTRUSTED.test(cause)) throw new SourceDownError(message);
    throw new UntrustedError(`${message}; check its certificate, or name its authority in NODE_EXTRA_CA_CERTS`);
  }
}

/** The body of a successful response. */
export async function contentOf(response: Response, url: URL, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
  if (!response.ok) {
    const code = await errorCodeOf(response, url);
    const remedy = [401, 403].includes(response.status) ? `; check the entry for "${url.host}" under registries` : "";
    throw new SourceDownError(`${shown(url.href)} answered ${response.status}${code ? ` (${code})` : ""}${remedy}`);
  }
  return bodyOf(response, url, maxBytes);
}

/** A registry names the cause, as in `MANIFEST_UNKNOWN`. The rest of the body is not shown: it may quote a secret. */
async function errorCodeOf(response: Response, url: URL): Promise<string | undefined> {
  if (!response.headers.get("content-type")?.includes("json")) return void (await response.body?.cancel());
  const body = await bodyOf(response, url, MAX_ERROR_BYTES).then(parseJson, () => undefined);
  const code = (body as { errors?: { code?: unknown }[] } | undefined)?.errors?.[0]?.code;
  return typeof code === "string" && /^[A-Z_]{1,40}$/.test(code) ? code : undefined;
}

async function bodyOf(response: Response, url: URL, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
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
  // A URL may hold a bare "%", for which `decodeURIComponent` throws.
  const [username, password] = [querystring.unescape(url.username), querystring.unescape(url.password)];
  const login = username || password ? { username, password } : credentials;
  url.username = url.password = "";
  return contentOf(await get(url, login ? { authorization: basicAuthorization(login) } : {}, signal), url, maxBytes);
}
