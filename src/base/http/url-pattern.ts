import { comparablePath, configuredPath, normalisePath } from "./path.ts";

/** An entry of `allowed_fetch_urls`. Each part is matched by itself, so a `*` never spills into the next. */
export interface UrlPattern {
  scheme: string;
  host: string;
  /** Undefined: the default port of the URL's scheme. */
  port: string | undefined;
  path: string;
  /** Undefined: any query. */
  query: string | undefined;
}

const PATTERN = /^(https?|http\*|\*):\/\/(\[[0-9a-f:.]+\]|[^/:@?#[\]\s]+)(?::([\d*]+))?(\/[^?#]*)?(\?[^#]*)?$/i;

export function parseUrlPattern(text: string): UrlPattern | undefined {
  const match = PATTERN.exec(text === "*" ? "*://*:*" : text);
  if (!match) return undefined;
  const [, scheme = "", written = "", port, path = "/*", query] = match;
  const host = written.includes("*") ? written.toLowerCase() : URL.parse(`http://${written}`)?.hostname;
  if (host === undefined) return undefined;
  return { scheme: scheme.toLowerCase(), host, port, path: configuredPath(path, false), query };
}

export function matchesUrl(pattern: UrlPattern, url: URL): boolean {
  const path = normalisePath(url.pathname, false);
  const portOrDefault = url.port || (url.protocol === "https:" ? "443" : "80");
  return (
    path !== undefined &&
    matchesGlob(pattern.scheme, url.protocol.slice(0, -1)) &&
    matchesGlob(pattern.host, url.hostname) &&
    (pattern.port === undefined ? url.port === "" : matchesGlob(pattern.port, portOrDefault)) &&
    matchesGlob(pattern.path, comparablePath(path)) &&
    (pattern.query === undefined || matchesGlob(pattern.query, url.search))
  );
}

/** `*` stands for any run of characters. Unlike a regular expression, this never backtracks. */
export function matchesGlob(glob: string, text: string): boolean {
  const [first = "", ...rest] = glob.split("*");
  const last = rest.pop();
  if (last === undefined) return glob === text;
  if (!text.startsWith(first)) return false;
  let position = first.length;
  for (const part of rest) {
    const found = text.indexOf(part, position);
    if (found < 0) return false;
    position = found + part.length;
  }
  return text.length - last.length >= position && text.endsWith(last);
}
