import { Buffer } from "node:buffer";

/** Each character of the text and of the result stands for one byte. A malformed escape stays as it is. */
export function percentDecoded(text: string): string {
  return text.replace(/%[0-9a-f]{2}/gi, (sequence) => String.fromCharCode(Number.parseInt(sequence.slice(1), 16)));
}

export function asUtf8(bytes: string): string {
  return Buffer.from(bytes, "latin1").toString();
}

/** The decoded values of the parameter `name` in a query, as bytes. */
export function queryValues(query: string, name: string): string[] {
  const decoded = (text: string): string => percentDecoded(text.replaceAll("+", " "));
  return query
    .slice(1)
    .split("&")
    .flatMap((pair) => {
      const [key = "", ...value] = pair.split("=");
      return asUtf8(decoded(key)) === name ? [decoded(value.join("="))] : [];
    });
}
