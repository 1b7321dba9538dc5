/** The pulling half of the OCI distribution specification. */
import ipaddr from "ipaddr.js";
import { sha256Hex } from "../bytes.ts";
import { UsageError } from "../errors.ts";
import { unbracketed } from "../http/host.ts";
import { basicAuthorization, type Credentials, contentOf, get, SourceDownError } from "./download.ts";

const MAX_DOCUMENT_BYTES = 4 * 1024 * 1024;
const MANIFEST_TYPES = [
  "application/vnd.oci.image.manifest.v1+json",
  "application/vnd.oci.image.index.v1+json",
  "application/vnd.docker.distribution.manifest.v2+json",
  "application/vnd.docker.distribution.manifest.list.v2+json",
];
const REFERENCE =
  /^oci:\/\/(?:(localhost|[^/@]*[.:][^/@]*)\/)?([a-z0-9]+(?:[._/-]+[a-z0-9]+)*)(?::(\w[\w.-]*))?(?:@(sha256:[0-9a-f]{64}))?$/;

export interface ImageReference {
  host: string;
  repository: string;
  /** A tag or a digest. */
  version: string;
}

export function parseReference(url: string): ImageReference {
  const [, host = "docker.io", name, tag = "latest", digest] = REFERENCE.exec(url) ?? [];
  if (name === undefined || name.includes("..") || !URL.canParse(`https://${host}`)) {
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

export function parseJson(bytes: Uint8Array): unknown {
  try {
    return JSON.parse(new TextDecoder().decode(bytes));
  } catch {
    return undefined;
  }
}

export class Repository {
  private readonly base: URL;
  private authorization: string | undefined;

  constructor(
    private readonly reference: ImageReference,
    private readonly access: { credentials: Credentials | undefined; plainHttp: boolean },
    private readonly signal: AbortSignal,
  ) {
    const host = reference.host === "docker.io" ? "registry-1.docker.io" : reference.host;
    this.base = new URL(`${access.plainHttp ? "http" : "https"}://${host}/v2/${reference.repository}/`);
  }

  async manifest(version: string): Promise<Uint8Array<ArrayBuffer>> {
    try {
      return await this.read("manifests", version, MAX_DOCUMENT_BYTES);
    } catch (error) {
      // As with Docker, a registry on this host need not have TLS.
      const isUnreachable = error instanceof SourceDownError && error.message.startsWith("cannot reach");
      if (!isUnreachable || this.base.protocol === "http:" || !isLoopback(this.base)) throw error;
      this.base.protocol = "http:";
      return this.manifest(version);
    }
  }

  blob(digest: string, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
    return this.read("blobs", digest, maxBytes);
  }

  private async read(kind: "manifests" | "blobs", name: string, maxBytes: number): Promise<Uint8Array<ArrayBuffer>> {
    const url = new URL(`${kind}/${name}`, this.base);
    const accept = kind === "manifests" ? MANIFEST_TYPES.join(", ") : "*/*";
    const ask = (): Promise<Response> =>
      get(url, { accept, ...(this.authorization && { authorization: this.authorization }) }, this.signal);
    let response = await ask();
    // A server that the registry has redirected to may not ask for its credentials.
    if (response.status === 401 && new URL(response.url).origin === url.origin) {
      await response.body?.cancel();
      this.authorization = await this.answer(response.headers.get("www-authenticate") ?? "");
      response = await ask();
    }
    const bytes = await contentOf(response, url, maxBytes);
    if (!name.startsWith("sha256:") || name === `sha256:${await sha256Hex(bytes)}`) return bytes;
    throw new UsageError(`what ${url.host} gave for ${name} has another SHA-256, so it is refused`);
  }

  private async answer(challenge: string): Promise<string | undefined> {
    const basic = this.access.credentials && basicAuthorization(this.access.credentials);
    if (!/^bearer /i.test(challenge)) return basic;
    const pairs = challenge.matchAll(/(\w+)=(?:"([^"]*)"|([^\s,]*))/g);
    const fields = new Map(Array.from(pairs, ([, key = "", quoted, bare]) => [key.toLowerCase(), quoted ?? bare]));
    const realm = URL.parse(fields.get("realm") ?? "");
    if (!realm || !["https:", this.base.protocol].includes(realm.protocol)) {
      throw new UsageError(`${this.base.host} asks for a token, and names no secure place to get one`);
    }
    const service = fields.get("service");
    if (service) realm.searchParams.set("service", service);
    realm.searchParams.set("scope", fields.get("scope") ?? `repository:${this.reference.repository}:pull`);
    const response = await get(realm, basic ? { authorization: basic } : {}, this.signal);
    // The registry's own refusal then names the entry to check.
    if ([401, 403].includes(response.status)) return void (await response.body?.cancel());
    const grant = parseJson(await contentOf(response, realm, MAX_DOCUMENT_BYTES)) as
      | Record<string, unknown>
      | undefined;
    const token = grant?.token ?? grant?.access_token;
    if (typeof token === "string" && /^[\x21-\x7e]+$/.test(token)) return `Bearer ${token}`;
    throw new SourceDownError(`${realm.origin} gave no token`);
  }
}
