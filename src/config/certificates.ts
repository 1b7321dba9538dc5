import { createPrivateKey, X509Certificate } from "node:crypto";
import { resolve } from "node:path";
import { createSecureContext, type SecureContext } from "node:tls";
import { messageOf, UsageError } from "../base/errors.ts";
import { readTextFile } from "./files.ts";
import type { SiteConfig } from "./load.ts";

const MAX_PEM_BYTES = 1024 * 1024;

export interface Certificate {
  site: string;
  domains: string[];
  pem: { cert: string; key: string };
  context: SecureContext;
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

export async function readCertificate(
  site: SiteConfig,
  files: { cert: string; key: string },
  folder: string,
): Promise<Certificate> {
  const read = async (path: string): Promise<string> =>
    (await readTextFile(resolve(folder, path), MAX_PEM_BYTES)).replaceAll("\r", "");
  const pem = { cert: await read(files.cert), key: await read(files.key) };
  const leaf = parsed(() => new X509Certificate(pem.cert), `${files.cert} holds no certificate in PEM form`);
  const key = parsed(() => createPrivateKey(pem.key), `${files.key} holds no unencrypted private key in PEM form`);
  if (!leaf.checkPrivateKey(key)) {
    throw new UsageError(
      `the key in ${files.key} does not match the first certificate in ${files.cert}; use the pair that was issued together`,
    );
  }

  const expiresMs = Date.parse(leaf.validTo);
  const isCovered = (domain: string): boolean =>
    domain === "*" || /^[\d.]+$|^\[/.test(domain) || leaf.checkHost(domain.replace("*", "any")) !== undefined;
  const warnings = site.domains
    .filter((domain) => !isCovered(domain))
    .map((d) => `${files.cert} is not valid for ${d}`);
  if (expiresMs < Date.now()) warnings.push(`${files.cert} expired on ${leaf.validTo}`);
  try {
    return { site: site.name, domains: site.domains, pem, context: createSecureContext(pem), expiresMs, warnings };
  } catch (error) {
    throw new UsageError(`cannot use ${files.cert}: ${messageOf(error)}`);
  }
}
