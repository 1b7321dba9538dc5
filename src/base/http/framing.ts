import { getHeader, type HeaderList } from "./headers.ts";

export const FAULTY_FRAMING = "has a transfer coding other than HTTP/1.1's chunked, or a length of 2^53 or more";

/**
 * How a received HTTP/1 message delimits its body (RFC 9112 section 6): by a length, by chunks, or undefined if it does
 * not say. It is "faulty" where the next hop could not be told the same.
 */
export function declaredFraming(headers: HeaderList, httpVersion: string): number | "chunked" | "faulty" | undefined {
  const coding = getHeader(headers, "transfer-encoding");
  if (coding !== undefined) return httpVersion !== "1.0" && coding.toLowerCase() === "chunked" ? "chunked" : "faulty";
  const declared = getHeader(headers, "content-length");
  if (declared === undefined) return undefined;
  const length = Number(declared);
  return Number.isSafeInteger(length) ? length : "faulty";
}
