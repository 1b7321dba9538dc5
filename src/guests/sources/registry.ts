/** The pulling half of the OCI distribution specification. */
import ipaddr from "ipaddr.js";
import { UsageError } from "../../base/errors.ts";
import { unbracketed } from "../../base/http/authority.ts";
import { parseJson } from "../../base/json.ts";
import { bearerChallenge } from "./challenge.ts";
import { basicAuthorization, type Credentials, contentOf, get, SourceDownError, UntrustedError } from "./download.ts";

const MAX_DOCUMENT_BYTES = 4 * 1024 * 1024;
const MAX_WARNINGS = 8;
const MAX_WARNING_LENGTH = 500;
const HASHES = new Map([
  ["sha256", "SHA-256"],
  ["sha512", "SHA-512"],
]);
export const MANIFEST_TYPES = [
  "application/vnd.oci.image.manifest.v1+json",
  "application/vnd.oci.image.index.v1+json",
  "application/vnd.docker.distribution.manifest.v2+json",
  "application/vnd.docker.distribution.manifest.list.v2+json",
];
const REFERENCE =
  /^oci:\/\/(?:(localhost|[^/@?#\\]*[.:][^/@?#\\]*)\/)?([a-z0-9]+(?:(?:[._/]|__|-+)[a-z0-9]+)*)(?::(\w[\w.-]{0,127}))?(?:@(sha256:[0-9a-f]{64}))?$/;

export interface ImageReference {
  host: string;
  repository: string;
  /** A tag or a digest. */
  version: string;
}

interface Described {
  digest: string;
  size?: number | undefined;
}

export function parseReference(url: string): ImageReference {
  const [, host = "docker.io", name, tag = "latest", digest] = REFERENCE.exec(url) ?? [];
  if (name === undefined || !URL.canParse(`https://${host}`)) {
    throw new UsageError(
      "an image must be oci://host/name:tag or oci://host/name@sha256:…, with its name in lower case",
    );
  }
  return {
    host,
    repository: host === "docker.io" && !name.includes("/") ? `library/${name}` : name,
    version: digest ?? tag,
  };
}

function isLoopback({ hostname }: URL): boolean {
  const host = unbracketed(hostname);
  return host === "localhost" || (ipaddr.isValid(host) && ipaddr.process(host).range() === "loopback");
}

export class Repository {
  private readonly base: URL;
  private readonly warnings = new Set<string>();
  private authorization: string | undefined;
  private hasAnswered = false;

  constructor(
    private readonly reference: ImageReference,
    private readonly access: { credentials: Credentials | undefined; plainHttp: boolean },
    private readonly signal: AbortSignal,
    private readonly warn: (message: string) => void,
  ) {
    const host = reference.host === "docker.io" ? "registry-1.docker.io" : reference.host;
    this.base = new URL(`${access.plainHttp ? "http" : "https"}://${host}/v2/${reference.repository}/`);
  }

  /** `size` is what an index says of it. */
  async manifest(version: string, size?: number): Promise<Uint8Array<ArrayBuffer>> {
    const path = `manifests/${version}`;
    const response = await this.ask(path, MANIFEST_TYPES.join(", "));
    const bytes = await contentOf(response, new URL(path, this.base), MAX_DOCUMENT_BYTES);
    if (version.includes(":")) return this.verified(bytes, version, size);
    const served = response.headers.get("content-type")?.split(";")[0]?.trim() ?? "";
    const stated = (parseJson(bytes) as { mediaType?: unknown } | undefined)?.mediaType;
    if (!stated || stated === served || !MANIFEST_TYPES.includes(served)) return bytes;
    throw new UsageError(`${this.base.host} serves as ${served} a manifest of another type; push the image again`);
  }

  async blob({ digest, size }: Described, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
    if ((size ?? 0) > maxBytes)
      throw new UsageError(`the layer ${digest} is larger than the limit of ${maxBytes} bytes`);
    const path = `blobs/${digest}`;
    return this.verified(
      await contentOf(await this.ask(path, "*/*"), new URL(path, this.base), maxBytes),
      digest,
      size,
    );
  }

  private async verified(bytes: Uint8Array<ArrayBuffer>, digest: string, size = bytes.length): Promise<typeof bytes> {
    const [algorithm = "", wanted] = digest.split(":");
    const hash = HASHES.get(algorithm);
    const refuse = (why: string): never => {
      throw new UsageError(`what ${this.base.host} gave for ${digest} ${why}, so it is refused`);
    };
    if (!hash) return refuse("cannot be checked, being neither SHA-256 nor SHA-512");
    if (new Uint8Array(await crypto.subtle.digest(hash, bytes)).toHex() !== wanted) refuse(`has another ${hash}`);
    return bytes.length === size ? bytes : refuse(`has ${bytes.length} bytes where its descriptor says ${size}`);
  }

  private async ask(path: string, accept: string): Promise<Response> {
    const response = await this.send(path, accept);
    // A server that the registry has redirected to may not ask for its credentials.
    if (response.status !== 401 || new URL(response.url).origin !== this.base.origin) return response;
    await response.body?.cancel();
    this.authorization = await this.answer(response.headers.get("www-authenticate") ?? "");
    return this.send(path, accept);
  }

  private async send(path: string, accept: string): Promise<Response> {
    const headers = { accept, ...(this.authorization && { authorization: this.authorization }) };
    try {
      const response = await get(new URL(path, this.base), headers, this.signal);
      this.hasAnswered = true;
      this.report(response.headers.get("warning") ?? "");
      return response;
    } catch (error) {
      // As with Docker, a registry on this host need not have TLS.
      const hasTls = this.hasAnswered || error instanceof UntrustedError;
      if (hasTls || this.base.protocol === "http:" || !isLoopback(this.base)) throw error;
      this.base.protocol = "http:";
      return this.send(path, accept);
    }
  }

  private report(warnings: string): void {
    for (const [, text = ""] of warnings.matchAll(/299 - "((?:[^"\\]|\\.)*)"/g)) {
      if (this.warnings.has(text) || this.warnings.size === MAX_WARNINGS) continue;
      this.warnings.add(text);
      this.warn(`${this.base.host} warns: ${text.slice(0, MAX_WARNING_LENGTH).replace(/[^ -~]/g, "?")}`);
    }
  }

  private async answer(challenge: string): Promise<string | undefined> {
    const basic = this.access.credentials && basicAuthorization(this.access.credentials);
    const fields = bearerChallenge(challenge);
    if (!fields) return basic;
    const realm = URL.parse(fields.get("realm") ?? "");
    if (!realm || !["https:", this.base.protocol].includes(realm.protocol)) {
      throw new UsageError(`${this.base.host} asks for a token, and names no secure place to get one`);
    }
    const service = fields.get("service");
    if (service) realm.searchParams.set("service", service);
    const scopes = fields.get("scope")?.match(/\S+/g) ?? [`repository:${this.reference.repository}:pull`];
    realm.searchParams.delete("scope");
    for (const scope of scopes) realm.searchParams.append("scope", scope);
    const response = await get(realm, basic ? { authorization: basic } : {}, this.signal);
    // The registry's own refusal then names the entry to check.
    if ([401, 403].includes(response.status)) return void (await response.body?.cancel());
    const grant = parseJson(await contentOf(response, realm, MAX_DOCUMENT_BYTES)) as
      | Record<string, unknown>
      | undefined;
    const token = grant?.token || grant?.access_token;
    if (typeof token === "string" && /^[\x21-\x7e]+$/.test(token)) return `Bearer ${token}`;
    throw new SourceDownError(`${realm.origin} gave no token`);
  }
}
