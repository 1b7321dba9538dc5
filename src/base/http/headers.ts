/**
 * Header lines in order, repeats kept apart: name, value, name, value. Names keep the case that they were sent in.
 * Each character stands for one byte on the wire.
 */
export type HeaderList = string[];

/** Whether `given`, in any case, is the lower-case `name`. Unlike `toLowerCase`, this allocates nothing. */
export function isNamed(given: string, name: string): boolean {
  if (given.length !== name.length) return false;
  for (let i = 0; i < name.length; i++) {
    const code = given.charCodeAt(i);
    if ((code >= 65 && code <= 90 ? code + 32 : code) !== name.charCodeAt(i)) return false;
  }
  return true;
}

/** A set of header names that is asked about names in any case. */
export class HeaderNames {
  private readonly byLength: string[][];

  constructor(lowerCaseNames: readonly string[]) {
    const longest = Math.max(...lowerCaseNames.map(({ length }) => length));
    this.byLength = Array.from({ length: longest + 1 }, (_, length) =>
      lowerCaseNames.filter((name) => name.length === length),
    );
  }

  has(given: string): boolean {
    if (given.length >= this.byLength.length) return false;
    const names = this.byLength[given.length] as string[];
    for (let i = 0; i < names.length; i++) if (isNamed(given, names[i] as string)) return true;
    return false;
  }
}

/** RFC 9110 section 7.6.1, those that older proxies treat alike, and the length, which each hop states anew. */
const OF_ONE_HOP = new HeaderNames([
  "connection",
  "content-length",
  "keep-alive",
  "proxy-authenticate",
  "proxy-authorization",
  "proxy-connection",
  "te",
  "transfer-encoding",
  "upgrade",
]);

/** Whether only the node may set this lower-case header, because it frames the message or belongs to one hop. */
export function isHostOwned(name: string): boolean {
  return name === "trailer" || OF_ONE_HOP.has(name);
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

const MAX_REMEMBERED_NAMES = 512;

/**
 * Returns a function that writes header lines, given how a protocol writes a name and a value. It is the last check
 * before headers are sent, whoever has made them, and throws for a name or value that HTTP forbids.
 */
export function fieldEncoder(
  encodeName: (name: string) => string,
  encodeValue: (value: string) => string,
): (headers: HeaderList) => string {
  const names = new Map<string, string>();
  const remember = (name: string): string => {
    if (!isToken(name)) throw new Error("a header has a name that HTTP forbids");
    if (names.size >= MAX_REMEMBERED_NAMES) names.clear();
    const encoded = encodeName(name);
    names.set(name, encoded);
    return encoded;
  };
  return (headers) => {
    let text = "";
    let values = "";
    for (let i = 0; i < headers.length; i += 2) {
      const name = headers[i] as string;
      const value = headers[i + 1] as string;
      text += (names.get(name) ?? remember(name)) + encodeValue(value);
      values += value;
    }
    // Checking them together costs far less than checking each.
    if (!isFieldValue(values)) throw new Error("a header has a value that HTTP forbids");
    return text;
  };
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
    if (!isNamed(headers[i] as string, name)) continue;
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

/**
 * A copy for the next hop: without framing, hop-by-hop headers and those that `Connection` names. `drop` is asked about
 * the remaining names as they were sent.
 */
export function passedHeaders(headers: HeaderList, drop?: (nameAsSent: string) => boolean): HeaderList {
  const kept: HeaderList = [];
  for (let i = 0; i < headers.length; i += 2) {
    const name = headers[i] as string;
    if (!OF_ONE_HOP.has(name) && !drop?.(name)) kept.push(name, headers[i + 1] as string);
  }
  const options = getHeader(headers, "connection");
  if (options === undefined || options === "keep-alive") return kept;
  const named = new Set(listMembers(options.toLowerCase()));
  return omitHeaders(kept, (name) => named.has(name));
}

/** As `passedHeaders`, for a message whose trailers are not passed on, and so must not be announced. */
export function endToEndHeaders(headers: HeaderList): HeaderList {
  return passedHeaders(headers, (name) => isNamed(name, "trailer"));
}

/** Whether the credentials are of a scheme that signs in the connection, and not just the request (RFC 4559). */
export function authenticatesConnection(headers: HeaderList): boolean {
  const credentials = getHeader(headers, "authorization");
  return credentials !== undefined && /(^|,)\s*(ntlm|negotiate|kerberos)/i.test(credentials);
}
