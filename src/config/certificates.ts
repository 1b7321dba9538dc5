import { createPrivateKey, X509Certificate } from "node:crypto";
import { resolve } from "node:path";
import { createSecureContext } from "node:tls";
import { messageOf, UsageError } from "../base/errors.ts";
import { readTextFile } from "./files.ts";
import type { SiteConfig } from "./load.ts";

const MAX_PEM_BYTES = 1024 * 1024;

/** Plain data, so that every gateway thread can be sent it. */
export interface Certificate {
  site: string;
  domains: string[];
  pem: { cert: string; key: string };
  expiresMs: number;
  /** What is wrong with it but does not stop it from being served. */
  warnings: string[];
}

function parsed<T>(parse: () => T, complaint: string): T {
  try {
    return parse();
  } catch {
    throw new UsageError(complaint);
  }
}

/** TLS wants the site's own certificate first and each issuer after what it has issued. Files come in any order. */
function inChainOrder(leaf: X509Certificate, all: readonly X509Certificate[]): string[] {
  const chain = new Set([leaf]);
  // A set's iteration also visits what is added meanwhile.
  for (const { issuer } of chain) {
    const next = all.find((other) => !chain.has(other) && other.subject === issuer);
    if (next) chain.add(next);
  }
  return Array.from(new Set([...chain, ...all]), String);
}

export async function readCertificate(
  site: SiteConfig,
  files: { cert: string; key: string },
  folder: string,
): Promise<Certificate> {
  const read = async (path: string): Promise<string> =>
    (await readTextFile(resolve(folder, path), MAX_PEM_BYTES)).replaceAll("\r", "");
  const [chainText, keyText] = [await read(files.cert), await read(files.key)];
  const blocks = chainText.match(/-----BEGIN ((?:TRUSTED |X509 )?CERTIFICATE)-----[^-]*-----END \1-----/g) ?? [];
  if (blocks.length === 0) throw new UsageError(`${files.cert} holds no certificate in PEM form`);
  const all = blocks.map((block, index) =>
    parsed(() => new X509Certificate(block), `certificate ${index + 1} of ${files.cert} is damaged; copy it again`),
  );
  const key = parsed(() => createPrivateKey(keyText), `${files.key} holds no unencrypted private key in PEM form`);
  const leaf = all.find((certificate) => certificate.checkPrivateKey(key));
  if (!leaf) {
    throw new UsageError(
      `the key in ${files.key} does not match any certificate in ${files.cert}; use the pair that was issued together`,
    );
  }
  const pem = { cert: inChainOrder(leaf, all).join("\n"), key: keyText };

  const expiresMs = Date.parse(leaf.validTo);
  const isCovered = (domain: string): boolean =>
    domain === "*" || /^[\d.]+$|^\[/.test(domain) || leaf.checkHost(domain.replace("*", "any")) !== undefined;
  const warnings = site.domains
    .filter((domain) => !isCovered(domain))
    .map((d) => `${files.cert} is not valid for ${d}`);
  if (expiresMs < Date.now()) warnings.push(`${files.cert} expired on ${leaf.validTo}`);
  try {
    createSecureContext(pem);
    return { site: site.name, domains: site.domains, pem, expiresMs, warnings };
  } catch (error) {
    throw new UsageError(`cannot use ${files.cert}: ${messageOf(error)}`);
  }
}
