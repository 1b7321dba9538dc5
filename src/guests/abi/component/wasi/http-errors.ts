import { codeOf } from "../../../../base/errors.ts";
import { DeniedError } from "../../../capabilities/address-guard.ts";
import { option, plain, string, tuple, u8, u16, u32, u64, type ValueOf, variant } from "../types.ts";

const fieldSize = tuple(option(string), option(u32));

/** `error-code` of `wasi:http/types`. */
export const errorCode = variant({
  ...plain("DNS-timeout"),
  "DNS-error": tuple(option(string), option(u16)),
  ...plain(
    "destination-not-found",
    "destination-unavailable",
    "destination-IP-prohibited",
    "destination-IP-unroutable",
  ),
  ...plain("connection-refused", "connection-terminated", "connection-timeout", "connection-read-timeout"),
  ...plain("connection-write-timeout", "connection-limit-reached", "TLS-protocol-error", "TLS-certificate-error"),
  "TLS-alert-received": tuple(option(u8), option(string)),
  ...plain("HTTP-request-denied", "HTTP-request-length-required"),
  "HTTP-request-body-size": option(u64),
  ...plain("HTTP-request-method-invalid", "HTTP-request-URI-invalid", "HTTP-request-URI-too-long"),
  "HTTP-request-header-section-size": option(u32),
  "HTTP-request-header-size": option(fieldSize),
  "HTTP-request-trailer-section-size": option(u32),
  "HTTP-request-trailer-size": fieldSize,
  ...plain("HTTP-response-incomplete"),
  "HTTP-response-header-section-size": option(u32),
  "HTTP-response-header-size": fieldSize,
  "HTTP-response-body-size": option(u64),
  "HTTP-response-trailer-section-size": option(u32),
  "HTTP-response-trailer-size": fieldSize,
  "HTTP-response-transfer-coding": option(string),
  "HTTP-response-content-coding": option(string),
  ...plain(
    "HTTP-response-timeout",
    "HTTP-upgrade-failed",
    "HTTP-protocol-error",
    "loop-detected",
    "configuration-error",
  ),
  "internal-error": option(string),
});

export type ErrorCode = ValueOf<typeof errorCode>;

const CAUSES: [systemCode: RegExp, ErrorCode][] = [
  [/^ECONNREFUSED/, ["connection-refused"]],
  [/^(ENOTFOUND|EAI_|ESERVFAIL)/, ["DNS-error", [undefined, undefined]]],
  [/^E(HOST|NET)UNREACH/, ["destination-IP-unroutable"]],
  [/^ETIMEDOUT/, ["HTTP-response-timeout"]],
  [/CERT|SIGNATURE/, ["TLS-certificate-error"]],
  [/TLS|SSL|EPROTO/, ["TLS-protocol-error"]],
  [/^HPE_/, ["HTTP-protocol-error"]],
];

export function errorCodeOf(error: unknown): ErrorCode {
  if (error instanceof DeniedError) return ["HTTP-request-denied"];
  return CAUSES.find(([pattern]) => pattern.test(String(codeOf(error))))?.[1] ?? ["connection-terminated"];
}
