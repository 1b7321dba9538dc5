/** Reads the header with which a load balancer names its client: HAProxy's PROXY protocol, versions 1 and 2. */
import { Buffer } from "node:buffer";
import ipaddr from "ipaddr.js";
import type { Endpoint } from "../platform/sockets/socket.ts";

const V1_START = Buffer.from("PROXY ");
const V1_MAX_BYTES = 107;
const V2_START = Buffer.from("\r\n\r\n\0\r\nQUIT\n");
const V2_FIXED_BYTES = 16;
/** With its extensions, which are skipped. */
const V2_MAX_BYTES = 4096;

export interface ProxyHeader {
  /** Of the header itself. */
  length: number;
  /** Undefined if the balancer speaks for itself, as in a health check, or for a client that has no IP address. */
  endpoints: { remote: Endpoint; local: Endpoint } | undefined;
}

/** Undefined if more has to come. Throws if `bytes` do not start with a header. */
export function parseProxyHeader(bytes: Buffer): ProxyHeader | undefined {
  const startsLike = (start: Buffer): boolean =>
    start.subarray(0, bytes.length).equals(bytes.subarray(0, start.length));
  if (startsLike(V1_START)) return parseText(bytes);
  if (startsLike(V2_START)) return parseBinary(bytes);
  throw new Error("it does not begin with a PROXY header");
}

function parseText(bytes: Buffer): ProxyHeader | undefined {
  const text = bytes.toString("latin1", 0, V1_MAX_BYTES);
  const end = text.indexOf("\r\n");
  if (end < 0 && text.length < V1_MAX_BYTES) return undefined;
  const line = text.slice(0, Math.max(0, end));
  if (/^PROXY UNKNOWN( |$)/.test(line)) return { length: end + 2, endpoints: undefined };
  const [, family, from = "", to = "", fromPort, toPort] = /^PROXY TCP([46]) (\S+) (\S+) (\d+) (\d+)$/.exec(line) ?? [];
  const endpoint = (address: string, port: number): Endpoint => {
    const isValid = family === "4" ? ipaddr.IPv4.isValidFourPartDecimal(address) : ipaddr.IPv6.isValid(address);
    if (!isValid || !(port <= 65_535)) throw new Error("its PROXY header is malformed");
    return { address: ipaddr.process(address).toString(), port };
  };
  const endpoints = { remote: endpoint(from, Number(fromPort)), local: endpoint(to, Number(toPort)) };
  return { length: end + 2, endpoints };
}

function parseBinary(bytes: Buffer): ProxyHeader | undefined {
  if (bytes.length < V2_FIXED_BYTES) return undefined;
  const [command, family] = [bytes[12], (bytes[13] as number) >> 4];
  const length = V2_FIXED_BYTES + bytes.readUInt16BE(14);
  const size = command === 0x20 ? 0 : family === 1 ? 4 : family === 2 ? 16 : 0;
  const ports = V2_FIXED_BYTES + 2 * size;
  if ((command !== 0x20 && command !== 0x21) || length > V2_MAX_BYTES || (size > 0 && length < ports + 4)) {
    throw new Error("its PROXY header is malformed");
  }
  if (bytes.length < length) return undefined;
  const endpoint = (index: number): Endpoint => {
    const start = V2_FIXED_BYTES + index * size;
    const address = ipaddr.fromByteArray([...bytes.subarray(start, start + size)]).toString();
    return { address: ipaddr.process(address).toString(), port: bytes.readUInt16BE(ports + 2 * index) };
  };
  return { length, endpoints: size === 0 ? undefined : { remote: endpoint(0), local: endpoint(1) } };
}
