import { Buffer } from "node:buffer";
import { decryptAes, encryptAes, hashHex, hmacHex, signJwt } from "../../capabilities/crypto.ts";
import { decodeBase64 } from "../../capabilities/encoding.ts";
import type { HostFunction, HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, type JsonArguments, jsonHelper, NO_RESULT } from "./call.ts";

const MAX_RANDOM_BYTES = 256;

/** A helper that uses the secret that `secret_key` names. */
function keyedHelper(
  name: string,
  compute: (input: JsonArguments, key: Uint8Array) => string | Uint8Array | undefined,
): HostFunction<FlaronCall> {
  return jsonHelper(name, (input, call) => {
    const key = call.secret(input.text("secret_key"));
    return key && compute(input, key);
  });
}

/** The SDKs send every claim as a string, but verifiers refuse a time that is not a number. */
function withNumericDates(claims: Record<string, unknown>): Record<string, unknown> {
  for (const name of ["exp", "nbf", "iat"]) {
    const value = claims[name];
    if (typeof value === "string" && /^\d+$/.test(value)) claims[name] = Number(value);
  }
  return claims;
}

export const imports: HostModule<FlaronCall> = {
  crypto_hash: jsonHelper("crypto_hash", (input) => hashHex(input.text("algorithm"), input.text("input"))),

  crypto_hmac: keyedHelper("crypto_hmac", (input, key) =>
    hmacHex(input.text("algorithm", "") || "sha256", key, input.text("input")),
  ),

  crypto_sign_jwt: keyedHelper("crypto_sign_jwt", (input, key) =>
    signJwt(input.text("algorithm"), key, withNumericDates(input.object("claims"))),
  ),

  crypto_encrypt_aes: keyedHelper("crypto_encrypt_aes", (input, key) =>
    encryptAes(key, Buffer.from(input.text("input"))).toString("base64"),
  ),

  crypto_decrypt_aes: keyedHelper("crypto_decrypt_aes", (input, key) => {
    const sealed = decodeBase64(input.text("input"));
    return sealed && decryptAes(key, sealed);
  }),

  crypto_random_bytes(host, length: number) {
    if (length < 1 || length > MAX_RANDOM_BYTES) return NO_RESULT;
    return give(host, "crypto_random_bytes", crypto.getRandomValues(Buffer.alloc(length)).toString("hex"));
  },
};
