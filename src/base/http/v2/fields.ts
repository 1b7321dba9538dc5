import { type HeaderList, HeaderNames, isFieldValue } from "../headers.ts";

/** RFC 9113 section 8.2.2. */
const OF_ONE_HOP = new HeaderNames([
  "connection",
  "keep-alive",
  "proxy-connection",
  "transfer-encoding",
  "upgrade",
  "te",
]);

type PseudoName = "method" | "scheme" | "authority" | "path" | "status";

const PSEUDO_NAMES = new Map<string, PseudoName>(
  (["method", "scheme", "authority", "path", "status"] as const).map((name) => [`:${name}`, name]),
);

export interface Http2Head extends Record<PseudoName, string | undefined> {
  /** Fit to be passed on as HTTP/1.1. */
  headers: HeaderList;
  /** From `Content-Length`. */
  length: number | undefined;
  /** It has fields that HTTP/2 forbids, because they are about one connection. */
  hasHopFields: boolean;
}

/** Parts the pseudo-fields of a head from its headers. Undefined if it is malformed (RFC 9113 sections 8.2 and 8.3). */
export function splitFields(fields: HeaderList): Http2Head | undefined {
  const head: Http2Head = {
    method: undefined,
    scheme: undefined,
    authority: undefined,
    path: undefined,
    status: undefined,
    headers: [],
    length: undefined,
    hasHopFields: false,
  };
  let cookie: string | undefined;
  for (let i = 0; i < fields.length; i += 2) {
    const name = fields[i] as string;
    const value = fields[i + 1] as string;
    if (!isFieldValue(value)) return undefined;
    if (name.startsWith(":")) {
      const pseudo = PSEUDO_NAMES.get(name);
      if (!pseudo || head[pseudo] !== undefined || head.headers.length > 0 || cookie !== undefined) return undefined;
      head[pseudo] = value;
    } else if (name === "cookie") {
      // Cookies may come in pieces, which HTTP/1.1 must get as one.
      cookie = cookie === undefined ? value : `${cookie}; ${value}`;
    } else {
      if (!/^[!#$%&'*+\-.^_`|~0-9a-z]+$/.test(name)) return undefined;
      if (name === "content-length") {
        if (head.length !== undefined || !/^\d{1,15}$/.test(value)) return undefined;
        head.length = Number(value);
      }
      head.hasHopFields ||= OF_ONE_HOP.has(name) && !(name === "te" && value.toLowerCase() === "trailers");
      head.headers.push(name, value);
    }
  }
  if (cookie !== undefined) head.headers.push("cookie", cookie);
  return head;
}
