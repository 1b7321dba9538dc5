/** The signature scheme of Alibaba Cloud's API gateway. In all text here, a character stands for one byte. */
import { Buffer } from "node:buffer";
import { createHmac, timingSafeEqual } from "node:crypto";
import { getHeader, type HeaderList } from "../../../base/http/headers.ts";
import { percentDecoded } from "../query.ts";

const FIXED_HEADERS = ["accept", "content-md5", "content-type", "date"];
const NEVER_SIGNED = ["", "x-ca-signature", "x-ca-signature-headers", ...FIXED_HEADERS];

/** Decoding and sorting more would hold up a gateway thread. */
export const MAX_PARAMETERS = 10_000;

export interface Signed {
  method: string;
  path: string;
  headers: HeaderList;
  /** The pairs of the query, then those of a form. */
  pairs: string[];
}

function headerLines(headers: HeaderList, names: string[]): string {
  const values = new Map<string, string>();
  for (let i = 0; i < headers.length; i += 2) {
    const name = (headers[i] as string).toLowerCase();
    values.set(name, values.has(name) ? `${values.get(name)}, ${headers[i + 1]}` : (headers[i + 1] as string));
  }
  // A name listed many times would make the text many times as long as the request.
  return [...new Set(names)]
    .sort()
    .map((name) => `${name}:${values.get(name.toLowerCase()) ?? ""}\n`)
    .join("");
}

/** The documented form first. Clients differ in the case of signed names, and in whether an empty value keeps its `=`. */
export function stringsToSign({ method, path, headers, pairs }: Signed): string[] {
  const fixed = [method, ...FIXED_HEADERS.map((name) => getHeader(headers, name) ?? "")].join("\n");
  const listed = (getHeader(headers, "x-ca-signature-headers") ?? "").split(",");
  const names = [...new Map(listed.map((name) => [name.toLowerCase(), name]))].filter(
    ([name]) => !NEVER_SIGNED.includes(name),
  );
  const lines = new Set(
    [0, 1].map((form) =>
      headerLines(
        headers,
        names.map((forms) => forms[form] as string),
      ),
    ),
  );

  const parameters = new Map<string, string>();
  for (const pair of pairs.filter(Boolean)) {
    const equals = pair.indexOf("=");
    const key = equals < 0 ? pair : percentDecoded(pair.slice(0, equals));
    if (!parameters.has(key)) parameters.set(key, equals < 0 ? "" : percentDecoded(pair.slice(equals + 1)));
  }
  const sorted = [...parameters].sort(([a], [b]) => (a < b ? -1 : 1));
  const targets = new Set(
    ["", "="].map((empty) => {
      const joined = sorted.map(([key, value]) => (value === "" ? key + empty : `${key}=${value}`)).join("&");
      return sorted.length > 0 ? `${path}?${joined}` : path;
    }),
  );
  return [...lines].flatMap((signed) => [...targets].map((target) => `${fixed}\n${signed}${target}`));
}

export function isSignatureOf(signature: string, text: string, secret: Uint8Array, headers: HeaderList): boolean {
  const algorithm = getHeader(headers, "x-ca-signature-method") === "HmacSHA1" ? "sha1" : "sha256";
  const expected = Buffer.from(createHmac(algorithm, secret).update(text, "latin1").digest("base64"));
  const given = Buffer.from(signature, "latin1");
  return given.length === expected.length && timingSafeEqual(given, expected);
}

const MONTHS = "JanFebMarAprMayJunJulAugSepOctNovDec";
const CLOCK = "(?<clock>\\d\\d:\\d\\d:\\d\\d)";
/** RFC 9110 section 5.6.7. */
const DATE_FORMATS = [
  new RegExp(`^\\w{3}, (?<day>\\d\\d?) (?<month>\\w{3}) (?<year>\\d{4}) ${CLOCK} GMT(\\+00:00)?$`),
  new RegExp(`^\\w{6,9}, (?<day>\\d\\d)-(?<month>\\w{3})-(?<year>\\d\\d) ${CLOCK} GMT(\\+00:00)?$`),
  new RegExp(`^\\w{3} (?<month>\\w{3}) +(?<day>\\d\\d?) ${CLOCK} (?<year>\\d{4})$`),
];

/** When the client says that it signed, in milliseconds. NaN if it does not say. */
export function signedAt(headers: HeaderList): number {
  const date = getHeader(headers, "date");
  if (!date) {
    const stamp = getHeader(headers, "x-ca-timestamp") ?? "";
    return /^\d+$/.test(stamp) ? Number(stamp) * (stamp.length < 13 ? 1000 : 1) : Number.NaN;
  }
  const { day = "", month = "?", year = "", clock } = DATE_FORMATS.find((f) => f.test(date))?.exec(date)?.groups ?? {};
  const monthNumber = `${MONTHS.indexOf(month) / 3 + 1}`.padStart(2, "0");
  const iso = `${year.padStart(4, "20")}-${monthNumber}-${day.padStart(2, "0")}T${clock}Z`;
  return /^\d{4}-\d\d-/.test(iso) ? Date.parse(iso) : Number.NaN;
}
