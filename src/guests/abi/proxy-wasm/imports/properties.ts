/** Envoy's attributes, and FastEdge's CDN properties. Where both have a name, they agree. */

import { Buffer } from "node:buffer";
import { messageOf } from "../../../../base/errors.ts";
import { formatAddress } from "../../../../base/http/authority.ts";
import { EdgeError } from "../../../../base/http/edge-error.ts";
import { parseOriginUrl } from "../../../../base/http/origin-url.ts";
import { reachOf } from "../../../capabilities/address-guard.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { headText } from "../../filter/header-map.ts";
import type { FilterGuest } from "../../filter/program.ts";
import { Status } from "../constants.ts";
import type { Flow } from "../flow.ts";
import { metadataAt } from "../metadata.ts";
import { encodePairs } from "../pairs.ts";
import type { Stream } from "../stream.ts";
import type { VmCall } from "../vm.ts";
import { give, type Host, refuse, streamOf, upstreamOf } from "./helpers.ts";

/** For all that a guest sets on one request, or on its root context. */
const MAX_PROPERTY_BYTES = 256 * 1024;
const ENTRY_OVERHEAD_BYTES = 64;
const NS_PER_MS = 1_000_000n;
const INBOUND = 1;
const METADATA = "metadata.filter_metadata.";

/** A number is sent as 8 bytes, little-endian. */
type Value = string | number | bigint | Uint8Array | undefined;

const header = (name: string) => (stream: Stream) => stream.request.headers.get(name);
const target = (stream: Stream): string[] => /^([^?]*)\??(.*)$/s.exec(header(":path")(stream) ?? "")?.slice(1) ?? [];
const statusOf = ({ response }: Stream): number | undefined => Number(response.headers.get(":status")) || undefined;
const sizeOf = ({ headers, size }: Flow): number => Number(headers.get("content-length") || size);
const totalSizeOf = (flow: Flow): number => sizeOf(flow) + flow.headers.lines.join("").length;
const baseOf = (stream: Stream): string => `${header(":scheme")(stream)}://${header(":authority")(stream)}`;

function clusterName({ info }: Stream): string | undefined {
  const url = info.origin === undefined ? undefined : parseOriginUrl(info.origin);
  return url && `outbound|${url.port}||${url.host}`;
}

const OF_PLUGIN = new Map<string, (guest: FilterGuest) => Value>([
  ["plugin_name", ({ settings }) => settings.name],
  ["plugin_root_id", ({ settings }) => settings.root_id],
  ["plugin_vm_id", ({ settings }) => settings.vm_id],
  ["node.id", ({ settings }) => settings.node],
  ["node.cluster", ({ grants }) => grants.site],
  ["listener_direction", () => INBOUND],
]);

const OF_STREAM = new Map<string, (stream: Stream) => Value>([
  ["request.path", header(":path")],
  ["request.url_path", (stream) => target(stream)[0]],
  ["request.query", (stream) => target(stream)[1]],
  ["request.host", header(":authority")],
  ["request.scheme", header(":scheme")],
  ["request.method", header(":method")],
  ["request.referer", header("referer")],
  ["request.useragent", header("user-agent")],
  ["request.id", ({ info }) => info.id],
  ["request.protocol", ({ info }) => info.protocol.replace("2.0", "2")],
  ["request.time", ({ startedAt }) => BigInt(startedAt) * NS_PER_MS],
  ["request.duration", ({ startedAt }) => BigInt(Date.now() - startedAt) * NS_PER_MS],
  ["request.size", ({ request }) => sizeOf(request)],
  ["request.total_size", ({ request }) => totalSizeOf(request)],
  ["request.headers", ({ request }) => encodePairs(request.headers.lines)],
  ["response.code", statusOf],
  ["response.code_details", (stream) => statusOf(stream) && (stream.viaUpstream ? "via_upstream" : "local_reply")],
  ["response.size", ({ response }) => sizeOf(response)],
  ["response.total_size", ({ response }) => totalSizeOf(response)],
  ["response.headers", ({ response }) => encodePairs(response.headers.lines)],
  ["source.address", ({ info }) => formatAddress({ host: info.address, port: info.port })],
  ["source.port", ({ info }) => info.port],
  ["destination.address", ({ info }) => formatAddress({ host: info.localAddress, port: info.localPort })],
  ["destination.port", ({ info }) => info.localPort],
  ["connection.mtls", () => Uint8Array.of(0)],
  ["route_name", ({ info }) => info.route ?? ""],
  ["cluster_name", (stream) => clusterName(stream) ?? ""],

  ["request.url", (stream) => baseOf(stream) + header(":path")(stream)],
  ["request.extension", (stream) => /\.([^./]*)$/.exec(target(stream)[0] ?? "")?.[1] ?? ""],
  ["request.x_real_ip", ({ info }) => info.client],
  [
    "response.status",
    (stream) => statusOf(stream) && Uint8Array.of(Number(statusOf(stream)) >> 8, Number(statusOf(stream))),
  ],
]);

/** What setting a property does to the request under FastEdge. */
const REWRITES = new Map<string, (host: Host, stream: Stream, value: string) => void>([
  ["request.url", redirect],
  ["request.host", (_, { request }, value) => request.headers.set(":authority", value)],
  ["request.path", (_, stream, value) => setTarget(stream, value, value.includes("?") ? undefined : target(stream)[1])],
  ["request.query", (_, stream, value) => setTarget(stream, target(stream)[0], value)],
]);

function setTarget({ request }: Stream, path = "/", query = ""): void {
  request.headers.set(":path", query ? `${path}?${query}` : path);
}

/** Another host is an outbound request of the guest's choosing, so it needs the same grant. */
function redirect(host: Host, stream: Stream, value: string): void {
  const url = URL.parse(value, URL.parse(baseOf(stream)) ?? undefined);
  if (!url) throw new EdgeError("guest-response", "the guest set request.url to what is not a URL");
  if (url.origin !== URL.parse(baseOf(stream))?.origin) {
    const upstream = upstreamOf(host, url.host);
    try {
      stream.destination = upstream?.protocol.startsWith("http")
        ? { origin: upstream.origin, reach: "any" }
        : {
            origin: url.origin,
            reach: reachOf(url, host.call.guest.grants),
          };
    } catch (error) {
      // The guest is not at fault, so its instance lives on.
      stream.end({ kind: "fail", error: "origin-unreachable", cause: `it set request.url: ${messageOf(error)}` });
    }
    stream.request.headers.set(":authority", url.host);
    stream.request.headers.set(":scheme", url.protocol.slice(0, -1));
  }
  setTarget(stream, url.pathname + url.search);
}

/** Segments come apart by NULs, or as one dotted name. */
function nameOf(host: Host, pointer: number, length: number): string {
  return headText(host, pointer, length)
    .replace(/\0$/, "")
    .replaceAll("\0", ".")
    .replace(/^xds\./, "");
}

function find(host: Host, name: string): Value {
  const { guest, properties } = host.call.vm;
  const stream = streamOf(host);
  const given = stream?.properties.get(name) ?? properties.get(name);
  if (given) return given;
  if (Object.hasOwn(guest.settings.properties, name)) return Buffer.from(guest.settings.properties[name] as string);
  if (name.startsWith(METADATA)) return metadataAt(stream?.info.metadata, name.slice(METADATA.length));
  const [, side, field] = /^(request|response)\.headers\.(.+)$/.exec(name) ?? [];
  if (field !== undefined) return stream?.[side as "request" | "response"].headers.get(field);
  return OF_PLUGIN.get(name)?.(guest) ?? (stream && OF_STREAM.get(name)?.(stream));
}

function encode(value: Value): Uint8Array | string | undefined {
  const isNumber = typeof value === "number" || typeof value === "bigint";
  return isNumber ? new Uint8Array(BigInt64Array.of(BigInt(value || 0)).buffer) : value;
}

export const imports: HostModule<VmCall> = {
  proxy_get_property: (host, path: number, size: number, pointerOut: number, lengthOut: number) =>
    give(host, encode(find(host, nameOf(host, path, size))), pointerOut, lengthOut),

  proxy_set_property(host, path: number, size: number, pointer: number, length: number) {
    const { vm } = host.call;
    const [name, stream] = [nameOf(host, path, size), streamOf(host)];
    const rewrite = REWRITES.get(name);
    if (rewrite && stream && (vm.dialect === "fastedge" || name === "request.url") && !stream.response.begun) {
      rewrite(host, stream, headText(host, pointer, length));
      return Status.ok;
    }
    if (OF_PLUGIN.has(name) || OF_STREAM.has(name)) return Status.notFound;
    const properties = stream?.properties ?? vm.properties;
    let bytes = name.length + (length >>> 0);
    for (const [key, value] of properties) bytes += key === name ? 0 : key.length + value.length + ENTRY_OVERHEAD_BYTES;
    if (bytes > MAX_PROPERTY_BYTES) {
      return refuse(host, `the properties would hold over ${MAX_PROPERTY_BYTES} bytes`, Status.internalFailure);
    }
    properties.set(name, host.memory.copy(pointer, length));
    return Status.ok;
  },
};
