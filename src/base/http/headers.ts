/**
 * Header lines in order, repeats kept apart: name, value, name, value. Names keep the case that they were sent in.
 * Each character stands for one byte on the wire.
 */
export type HeaderList = string[];

/** RFC 9110 section 7.6.1, and those that older proxies treat alike. */
const HOP_BY_HOP: ReadonlySet<string> = new Set([
  "connection",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "trailer",
  "transfer-encoding",
  "upgrade",
]);

/** Whether only the node may set this lower-case header, because it frames the message or belongs to one hop. */
export function isHostOwned(name: string): boolean {
  return name === "content-length" || HOP_BY_HOP.has(name);
}

export function isToken(text: string): boolean {
  return /^[!#$%&'*+\-.^_`|~0-9A-Za-z]+$/.test(text);
}

export function isFieldValue(text: string): boolean {
  return !/[^\t\x20-\x7e\x80-\xff]/.test(text);
}

export function areWellFormed(headers: HeaderList): boolean {
  return headers.every((text, index) => (index % 2 === 0 ? isToken(text) : isFieldValue(text)));
}

export function asPairs(headers: HeaderList): [name: string, value: string][] {
  return Array.from(
    { length: headers.length / 2 },
    (_, index) => headers.slice(2 * index, 2 * index + 2) as [string, string],
  );
}

export function withLowerCaseNames(headers: HeaderList): HeaderList {
  return headers.map((text, index) => (index % 2 === 0 ? text.toLowerCase() : text));
}

/** The lines of the lower-case header `name` joined as one value, or undefined when there are none. */
export function getHeader(headers: HeaderList, name: string): string | undefined {
  let joined: string | undefined;
  for (let i = 0; i < headers.length; i += 2) {
    const candidate = headers[i] as string;
    if (candidate.length !== name.length || candidate.toLowerCase() !== name) continue;
    const value = headers[i + 1] as string;
    joined = joined === undefined ? value : joined + (name === "cookie" ? "; " : ", ") + value;
  }
  return joined;
}

/** A copy without the lines whose lower-case name `drop` accepts. */
export function omitHeaders(headers: HeaderList, drop: (name: string) => boolean): HeaderList {
  const kept: HeaderList = [];
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string;
    if (!drop(name.toLowerCase())) kept.push(name, headers[i + 1] as string);
  }
  return kept;
}

export function hasHeader(headers: HeaderList, accepts: (nameAsSent: string) => boolean): boolean {
  for (let i = 0; i < headers.length; i += 2) if (accepts(headers[i] as string)) return true;
  return false;
}

/** A copy in which the lower-case header `name` has this one value. */
export function setHeader(headers: HeaderList, name: string, value: string): HeaderList {
  const copy =
    getHeader(headers, name) === undefined ? headers.slice() : omitHeaders(headers, (other) => other === name);
  copy.push(name, value);
  return copy;
}

/** The members of a list of tokens, without the empty ones (RFC 9110 section 5.6.1). */
export function listMembers(value: string | undefined): string[] {
  return (value ?? "")
    .split(",")
    .map((member) => member.trim())
    .filter((member) => member !== "");
}

/** A copy without framing, hop-by-hop headers and those that `Connection` names. */
export function endToEndHeaders(headers: HeaderList): HeaderList {
  const options = getHeader(headers, "connection")?.toLowerCase();
  if (options === undefined || isHostOwned(options)) return omitHeaders(headers, isHostOwned);
  const named = new Set(listMembers(options));
  return omitHeaders(headers, (name) => isHostOwned(name) || named.has(name));
}
