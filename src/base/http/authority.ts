const AUTHORITY = /^(\[[0-9a-f:.]+\]|[a-z0-9_.-]*)(?::\d{0,5})?$/;

/** The host of `authority` without port, case or trailing dot, or undefined when it is malformed. */
export function hostOf(authority: string): string | undefined {
  const host = AUTHORITY.exec(authority.toLowerCase())?.[1];
  return host?.endsWith(".") ? host.slice(0, -1) : host;
}

/** A domain in the form that clients send, which for one written in Unicode is punycode. A leading `*` stays. */
export function asciiDomain(domain: string): string {
  if (/^[\x20-\x7e]*$/.test(domain) || /[\s/\\?#@:%\p{Cf}]/u.test(domain.replace(/[\u200c\u200d]/g, ""))) return domain;
  const [, wildcard = "", name] = /^(\*\.)?(.*)$/.exec(domain) ?? [];
  const host = URL.parse(`http://${name}`)?.hostname;
  return host === undefined ? domain : wildcard + host;
}

/** An IPv6 host as sockets want it: without its brackets. */
export function unbracketed(host: string): string {
  return host.startsWith("[") ? host.slice(1, -1) : host;
}

export interface ListenAddress {
  host: string;
  port: number;
}

/** Reads `host:port`, `[v6]:port` or `:port`, which is every IPv4 interface. */
export function parseListenAddress(text: string): ListenAddress | undefined {
  const match = /^(\[[0-9a-fA-F:.]+\]|[\w.-]*):(\d{1,5})$/.exec(text);
  if (!match || Number(match[2]) > 65535) return undefined;
  return { host: unbracketed(match[1] || "0.0.0.0"), port: Number(match[2]) };
}

export function formatAddress({ host, port }: ListenAddress): string {
  return host.includes(":") ? `[${host}]:${port}` : `${host}:${port}`;
}

/** A host that `domain`, which may be a wildcard, takes. */
export function exampleHost(domain = "*"): string {
  return domain === "*" ? "localhost" : domain.replace("*", "www");
}
