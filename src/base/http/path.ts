const NEEDS_WORK = /[%\\\x80-\xff]|\/[./]/;
const UNRESERVED = /^[A-Za-z0-9\-._~]$/;
const ESCAPE = /%[0-9A-Fa-f]{2}/g;

/**
 * The one spelling of `path` (RFC 3986 section 6.2.2) that routing, guests and the origin all see.
 * Returns undefined for a path such as `/%%32%65`, in which decoding would make a new escape.
 */
export function normalisePath(path: string, mergeSlashes: boolean): string | undefined {
  if (!NEEDS_WORK.test(path)) return path;
  let escapesKept = 0;
  const decoded = path.replace(ESCAPE, (sequence) => {
    const character = String.fromCharCode(Number.parseInt(sequence.slice(1), 16));
    if (UNRESERVED.test(character)) return character;
    escapesKept++;
    return sequence;
  });
  if ((decoded.match(ESCAPE)?.length ?? 0) !== escapesKept) return undefined;

  // Many origins read a backslash as a slash, which would take them to a path that routing never saw.
  const segments = escapeNonAscii(decoded).replaceAll("\\", "%5C").split("/").slice(1);
  const kept: string[] = [];
  segments.forEach((segment, index) => {
    if (segment === "..") kept.pop();
    const vanishes = segment === "." || segment === ".." || (segment === "" && mergeSlashes);
    if (!vanishes) kept.push(segment);
    else if (index === segments.length - 1) kept.push("");
  });
  return `/${kept.join("/")}`;
}

/** Percent-encodes the bytes above ASCII in text that has one character for each byte. */
export function escapeNonAscii(text: string): string {
  return text.replace(/[\x80-\xff]/g, (byte) => `%${byte.charCodeAt(0).toString(16).toUpperCase()}`);
}

/** Upper-cases the escapes in a normalised path, for comparing: `%c3%a9` and `%C3%A9` are the same bytes. */
export function comparablePath(path: string): string {
  return path.includes("%") ? path.replace(ESCAPE, (sequence) => sequence.toUpperCase()) : path;
}

/** A path from a configuration file, in the form that requests are compared in. */
export function configuredPath(path: string, mergeSlashes: boolean): string {
  const ascii = path.toWellFormed().replace(/[^\x21-\x7e]+/g, encodeURIComponent);
  return comparablePath(normalisePath(ascii, mergeSlashes) ?? ascii);
}
