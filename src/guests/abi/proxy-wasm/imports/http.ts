import { Buffer } from "node:buffer";
import type { HeaderList } from "../../../../base/http/headers.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { BodyBuffer } from "../../filter/body-buffer.ts";
import { HeaderMap, headText } from "../../filter/header-map.ts";
import { failureOf } from "../../filter/program.ts";
import { BufferType, MapType, Status } from "../constants.ts";
import type { Flow } from "../flow.ts";
import { encodePairs } from "../pairs.ts";
import type { VmCall } from "../vm.ts";
import { give, type Host, pairs, streamOf } from "./helpers.ts";

const LAST_STREAM_TYPE = 3;

/** The numbers of the two body buffers are those of the two stream types. */
function flowOf(host: Host, type: number): Flow | undefined {
  if (type !== BufferType.request && type !== BufferType.response) return undefined;
  return streamOf(host)?.[type === BufferType.request ? "request" : "response"];
}

/** A map that does not exist here and now, such as trailers, is empty, since SDKs panic on a refusal. */
function withMap(host: Host, type: number, use: (map: HeaderMap) => unknown): unknown {
  if (type >>> 0 > MapType.last) return Status.badArgument;
  const flow = type === MapType.request || type === MapType.response ? flowOf(host, type / 2) : undefined;
  const map = type === MapType.callResponse ? host.call.vm.result?.headers : flow?.headers;
  return use(map ?? new HeaderMap()) ?? Status.ok;
}

function listed({ call }: Host, type: number, map: HeaderMap): HeaderList {
  return call.vm.dialect === "fastedge" && type !== MapType.callResponse ? map.plain : map.lines;
}

function bufferOf(host: Host, type: number): Uint8Array | undefined {
  const { result, guest } = host.call.vm;
  if (type === BufferType.vmConfiguration) return Buffer.from(guest.settings.vm_config);
  if (type === BufferType.configuration) return Buffer.from(guest.settings.config);
  if (type === BufferType.callResponse || type === BufferType.redisResponse) return result?.body;
  return bodyOf(host, type)?.bytes;
}

function bodyOf(host: Host, type: number): BodyBuffer | undefined {
  const flow = flowOf(host, type);
  if (!flow || (streamOf(host)?.hook?.phase !== "body" && !flow.paused.body)) return undefined;
  flow.usesBody = true;
  return flow.body;
}

function absentBuffer(type: number): number {
  return type >>> 0 > BufferType.redisResponse ? Status.badArgument : Status.notFound;
}

function onStream(host: Host, type: number, act: () => void): number {
  if (type >>> 0 > LAST_STREAM_TYPE) return Status.badArgument;
  if (type > BufferType.response) {
    host.call.vm.reportUnsupported("TCP streams");
    return Status.unimplemented;
  }
  act();
  return Status.ok;
}

function resume(host: Host, type: number): number {
  const flow = flowOf(host, type);
  return onStream(host, type, () => flow && streamOf(host)?.resume(flow));
}

export const imports: HostModule<VmCall> = {
  proxy_get_header_map_size: (host, type: number, out: number) =>
    withMap(host, type, (map) => host.memory.writeU32(out, encodePairs(listed(host, type, map)).length)),
  proxy_get_header_map_pairs: (host, type: number, pointerOut: number, lengthOut: number) =>
    withMap(host, type, (map) => give(host, encodePairs(listed(host, type, map)), pointerOut, lengthOut)),
  proxy_set_header_map_pairs(host, type: number, pointer: number, length: number) {
    const lines = pairs(host, pointer, length);
    return lines ? withMap(host, type, (map) => map.replaceAll(lines)) : Status.badArgument;
  },
  proxy_get_header_map_value: (host, type: number, key: number, size: number, pointerOut: number, lengthOut: number) =>
    withMap(host, type, (map) => give(host, map.get(headText(host, key, size)), pointerOut, lengthOut)),
  proxy_add_header_map_value: (host, type: number, key: number, size: number, value: number, length: number) =>
    withMap(host, type, (map) => map.add(headText(host, key, size), headText(host, value, length))),
  proxy_replace_header_map_value: (host, type: number, key: number, size: number, value: number, length: number) =>
    withMap(host, type, (map) => map.set(headText(host, key, size), headText(host, value, length))),
  proxy_remove_header_map_value: (host, type: number, key: number, size: number) =>
    withMap(host, type, (map) => {
      const name = headText(host, key, size);
      if (host.call.vm.dialect === "fastedge" && map.get(name) !== undefined) map.set(name, "");
      else map.remove(name);
    }),

  proxy_get_buffer_bytes(host, type: number, start: number, most: number, pointerOut: number, lengthOut: number) {
    const bytes = bufferOf(host, type)?.subarray(start >>> 0, (start >>> 0) + (most >>> 0));
    return bytes ? give(host, bytes, pointerOut, lengthOut) : absentBuffer(type);
  },
  proxy_get_buffer_status(host, type: number, lengthOut: number, flagsOut: number) {
    const bytes = bufferOf(host, type);
    if (!bytes) return absentBuffer(type);
    host.memory.writeU32(lengthOut, bytes.length);
    host.memory.writeU32(flagsOut, Number(flowOf(host, type)?.ended ?? false));
    return Status.ok;
  },
  proxy_set_buffer_bytes(host, type: number, start: number, count: number, pointer: number, length: number) {
    const body = bodyOf(host, type);
    const bytes = host.memory.bytes(pointer, length);
    try {
      body?.splice(start >>> 0, count >>> 0, bytes);
    } catch (error) {
      // The sender chose the size, so it ends this request and not the instance that others share.
      streamOf(host)?.end(failureOf(error));
    }
    return body ? Status.ok : absentBuffer(type);
  },

  proxy_continue_stream: resume,
  proxy_continue_request: (host) => resume(host, BufferType.request),
  proxy_continue_response: (host) => resume(host, BufferType.response),
  proxy_close_stream: (host, type: number) =>
    onStream(host, type, () =>
      streamOf(host)?.end({ kind: "fail", error: "filter-closed", cause: "the guest closed the stream" }),
    ),
  // The route is chosen once, before the filters, so nothing is cached.
  proxy_clear_route_cache: () => Status.ok,

  proxy_send_local_response(
    host,
    status: number,
    _details: number,
    _detailsLength: number,
    body: number,
    bodyLength: number,
    headers: number,
    headersLength: number,
  ) {
    const lines = pairs(host, headers, headersLength);
    if (!lines) return Status.badArgument;
    const head = new HeaderMap();
    head.replaceAll(lines);
    head.set(":status", String(status));
    if (bodyLength !== 0 && head.get("content-type") === undefined) head.set("content-type", "text/plain");
    const buffer = new BodyBuffer("response", host.call.guest.grants.limits.body_bytes);
    buffer.append(host.memory.bytes(body, bodyLength));
    streamOf(host)?.end({ kind: "reply", head: head.lines, body: buffer.take() });
    return Status.ok;
  },

  proxy_get_status(host, statusOut: number, pointerOut: number, lengthOut: number) {
    host.memory.writeU32(statusOut, Number(host.call.vm.result?.headers?.get(":status") ?? 0));
    return give(host, "", pointerOut, lengthOut);
  },
};
