/** Each function throws on input that it cannot use, with a message that holds no key material. */
import { Buffer } from "node:buffer";
import { createCipheriv, createDecipheriv, createHash, createHmac, createPrivateKey, sign } from "node:crypto";
import { blake3 } from "@noble/hashes/blake3.js";

const DIGESTS = new Map([
  ...["md5", "sha1", "sha256", "sha384", "sha512"].map((name) => [name, name] as const),
  ["blake2b", "blake2b512"],
]);
const NONCE_BYTES = 12;
const TAG_BYTES = 16;

function digestName(algorithm: string): string {
  const name = DIGESTS.get(algorithm.toLowerCase());
  if (name === undefined) throw new Error(`the algorithm must be one of ${[...DIGESTS.keys()].join(", ")}`);
  return name;
}

export function hashHex(algorithm: string, input: string): string {
  if (algorithm.toLowerCase() === "blake3") return Buffer.from(blake3(Buffer.from(input))).toString("hex");
  return createHash(digestName(algorithm)).update(input).digest("hex");
}

export function hmacHex(algorithm: string, key: Uint8Array, input: string): string {
  return createHmac(digestName(algorithm), key).update(input).digest("hex");
}

export function signJwt(algorithm: string, key: Uint8Array, claims: object): string {
  const encode = (part: object): string => Buffer.from(JSON.stringify(part)).toString("base64url");
  const signed = `${encode({ alg: algorithm, typ: "JWT" })}.${encode(claims)}`;
  return `${signed}.${jwtSignature(algorithm, key, Buffer.from(signed)).toString("base64url")}`;
}

function jwtSignature(algorithm: string, key: Uint8Array, signed: Buffer): Buffer {
  if (/^HS(256|384|512)$/.test(algorithm))
    return createHmac(`sha${algorithm.slice(2)}`, key)
      .update(signed)
      .digest();
  if (algorithm === "RS256") return sign("sha256", signed, privateKey(key, "rsa"));
  if (algorithm === "EdDSA") return sign(null, signed, privateKey(key, "ed25519"));
  throw new Error("the algorithm must be one of HS256, HS384, HS512, RS256, EdDSA");
}

function privateKey(pem: Uint8Array, type: "rsa" | "ed25519"): ReturnType<typeof createPrivateKey> {
  try {
    const key = createPrivateKey(Buffer.from(pem).toString());
    if (key.asymmetricKeyType === type) return key;
  } catch {
    // Reported below, in words that cannot quote the key.
  }
  throw new Error(`the secret is not an unencrypted ${type} private key in PEM form`);
}

function aesKey(secret: Uint8Array): Buffer {
  return createHash("sha256").update(secret).digest();
}

/** AES-256-GCM under the SHA-256 of the secret. Returns the nonce, the ciphertext and the tag. */
export function encryptAes(secret: Uint8Array, plaintext: Uint8Array): Buffer {
  const nonce = crypto.getRandomValues(new Uint8Array(NONCE_BYTES));
  const cipher = createCipheriv("aes-256-gcm", aesKey(secret), nonce);
  return Buffer.concat([nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()]);
}

/** Returns undefined when `sealed` was not made with this secret, or has been changed. */
export function decryptAes(secret: Uint8Array, sealed: Uint8Array): Buffer | undefined {
  if (sealed.length < NONCE_BYTES + TAG_BYTES) return undefined;
  const decipher = createDecipheriv("aes-256-gcm", aesKey(secret), sealed.subarray(0, NONCE_BYTES));
  decipher.setAuthTag(sealed.subarray(-TAG_BYTES));
  try {
    return Buffer.concat([decipher.update(sealed.subarray(NONCE_BYTES, -TAG_BYTES)), decipher.final()]);
  } catch {
    return undefined;
  }
}
