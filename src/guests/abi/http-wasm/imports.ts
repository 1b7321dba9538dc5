import { Buffer } from "node:buffer";
import { formatAddress } from "../../../base/http/authority.ts";
import { EdgeError } from "../../../base/http/edge-error.ts";
import { isLogged, LOG_LEVELS } from "../../../base/telemetry/log.ts";
import type { HostModule, Sandbox } from "../../sandbox/sandbox.ts";
import { type HeaderMap, headText } from "../filter/header-map.ts";
import type { Exchange, Message } from "./exchange.ts";

type Host = Sandbox<Exchange>;

/** Buffering of the request and of the response. Trailers (4) are not carried, so they are not granted. */
const FEATURES = 1 | 2;
const TRAILER_KINDS = [2, 3];

function messageFor({ call }: Host, kind: number): Message {
  if (kind === 0 || kind === 1) return kind === 0 ? call.request : call.response;
  const cause = TRAILER_KINDS.includes(kind) ? "trailers, which enable_features did not grant" : `the kind ${kind}`;
  throw new EdgeError("guest-trap", `the guest used ${cause}`);
}

function headersOf(host: Host, kind: number): HeaderMap {
  return messageFor(host, kind).headers;
}

/** Writes the value if it fits, and returns its length either way. */
function give({ memory }: Host, value: string | Buffer | undefined, buffer: number, limit: number): number {
  const bytes = Buffer.isBuffer(value) ? value : Buffer.from(value ?? "", "latin1");
  if (bytes.length > 0 && bytes.length <= limit >>> 0) memory.write(buffer, bytes);
  return bytes.length;
}

function giveAll(host: Host, values: string[], buffer: number, limit: number): bigint {
  const length = give(host, values.map((value) => `${value}\0`).join(""), buffer, limit);
  return (BigInt(values.length) << 32n) | BigInt(length);
}

function isEnabled({ call }: Host, level: number): boolean {
  const name = LOG_LEVELS[level + 1];
  return name !== undefined && isLogged(name, call.guest.logLevel());
}

interface Read {
  message: Message;
  buffer: number;
  limit: number;
}

export const imports: HostModule<Exchange> = {
  enable_features: () => FEATURES,
  get_config: (host, buffer: number, limit: number) =>
    give(host, Buffer.from(host.call.guest.settings.config), buffer, limit),
  log_enabled: (host, level: number) => Number(isEnabled(host, level)),
  log(host, level: number, pointer: number, length: number) {
    if (isEnabled(host, level)) host.call.log(LOG_LEVELS[level + 1] ?? "info", host.memory.bytes(pointer, length));
  },

  get_method: (host, buffer: number, limit: number) => give(host, headersOf(host, 0).get(":method"), buffer, limit),
  set_method: (host, pointer: number, length: number) =>
    headersOf(host, 0).set(":method", headText(host, pointer, length)),
  get_uri: (host, buffer: number, limit: number) => give(host, headersOf(host, 0).get(":path"), buffer, limit),
  set_uri: (host, pointer: number, length: number) =>
    headersOf(host, 0).set(":path", headText(host, pointer, length).replace(/^(?=\?|$)/, "/")),
  get_protocol_version: (host, buffer: number, limit: number) => give(host, host.call.info?.protocol, buffer, limit),
  get_source_addr(host, buffer: number, limit: number) {
    const { info } = host.call;
    return give(host, info && formatAddress({ host: info.address, port: info.port }), buffer, limit);
  },
  get_status_code: (host) => Number(headersOf(host, 1).get(":status")),
  set_status_code: (host, status: number) => headersOf(host, 1).set(":status", String(status)),

  get_header_names(host, kind: number, buffer: number, limit: number) {
    const lines = TRAILER_KINDS.includes(kind) ? [] : headersOf(host, kind).plain;
    return giveAll(host, [...new Set(lines.filter((_, index) => index % 2 === 0))], buffer, limit);
  },
  get_header_values(host, kind: number, name: number, nameLength: number, buffer: number, limit: number) {
    const values = TRAILER_KINDS.includes(kind) ? [] : headersOf(host, kind).values(headText(host, name, nameLength));
    return giveAll(host, values, buffer, limit);
  },
  set_header_value: (host, kind: number, name: number, nameLength: number, value: number, valueLength: number) =>
    headersOf(host, kind).set(headText(host, name, nameLength), headText(host, value, valueLength)),
  add_header_value: (host, kind: number, name: number, nameLength: number, value: number, valueLength: number) =>
    headersOf(host, kind).add(headText(host, name, nameLength), headText(host, value, valueLength)),
  remove_header: (host, kind: number, name: number, nameLength: number) =>
    headersOf(host, kind).remove(headText(host, name, nameLength)),

  read_body: {
    wait(host, kind: number, buffer: number, limit: number) {
      if (limit === 0) throw new EdgeError("guest-trap", "the guest read the body into a buffer of no bytes");
      const read: Read = { message: messageFor(host, kind), buffer, limit: limit >>> 0 };
      return (host.call.closed ? undefined : read.message.readable()?.then(() => read)) ?? read;
    },
    deliver({ call, memory }, { message, buffer, limit }: Read) {
      if (call.closed) throw new EdgeError("client-closed", "the request ended while the guest read its body");
      const { bytes, end } = message.read(limit);
      memory.write(buffer, bytes);
      return (BigInt(end) << 32n) | BigInt(bytes.length);
    },
  },
  write_body: (host, kind: number, pointer: number, length: number) =>
    messageFor(host, kind).write(host.memory.bytes(pointer, length)),
};
