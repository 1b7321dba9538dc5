import { messageOf } from "../../../../base/errors.ts";
import { isFieldValue, omitHeaders, withLowerCaseNames } from "../../../../base/http/headers.ts";
import { type Reach, reachOf } from "../../../capabilities/address-guard.ts";
import { guestCall } from "../../../capabilities/outbound.ts";
import type { HostModule } from "../../../sandbox/sandbox.ts";
import { HeaderMap, headText } from "../../filter/header-map.ts";
import { Status } from "../constants.ts";
import type { VmCall } from "../vm.ts";
import { giveNumber, type Host, pairs, refuse, streamOf, upstreamOf } from "./helpers.ts";

/** Throws unless `name` is an upstream, or a host that the filter may fetch from. */
function locate(host: Host, name: string, head: HeaderMap): { url: URL; reach: Reach; host: string | undefined } {
  const [path = "", authority = ""] = [head.get(":path"), head.get(":authority")];
  if (!path.startsWith("/") || !isFieldValue(authority)) throw new Error("its :path or :authority is malformed");
  const upstream = upstreamOf(host, name);
  if (upstream?.protocol.startsWith("http")) {
    return { url: new URL(upstream.origin + path), reach: "any", host: authority || undefined };
  }
  const url = /^(\[[\da-f:.]+\]|localhost|[\w-]+(\.[\w-]+)+)(:\d+)?$/i.test(name)
    ? URL.parse(`${head.get(":scheme") ?? "https"}://${name}${path}`)
    : null;
  if (!url) throw new Error(`upstreams has no HTTP server named "${name}"; add it there`);
  return {
    url,
    reach: reachOf(url, host.call.guest.grants),
    host: undefined,
  };
}

export const imports: HostModule<VmCall> = {
  proxy_http_call(
    host,
    name: number,
    nameLength: number,
    headers: number,
    headersLength: number,
    body: number,
    bodyLength: number,
    _trailers: number,
    _trailersLength: number,
    timeoutMs: number,
    tokenOut: number,
  ) {
    const { call, memory } = host;
    const head = new HeaderMap();
    head.replaceAll(pairs(host, headers, headersLength) ?? []);
    const [upstream, method] = [headText(host, name, nameLength), head.get(":method")];
    if (method === undefined) return refuse(host, "it has no :method");
    let target: ReturnType<typeof locate>;
    try {
      target = locate(host, upstream, head);
    } catch (error) {
      return refuse(host, messageOf(error));
    }
    const content = memory.copy(body, bodyLength);
    const token = call.vm.callOut(call, "proxy_on_http_call_response", async () => {
      const lines = omitHeaders(head.lines, (header) => header[0] === ":");
      const request = { ...target, method, headers: lines, body: bodyLength ? content : undefined };
      const wantedMs = timeoutMs >>> 0 || Number.POSITIVE_INFINITY;
      const response = await guestCall(streamOf(host)?.call ?? call, request, target.reach, wantedMs);
      if (!response) return [{ body: new Uint8Array(0) }, 0, 0, 0];
      const map = new HeaderMap([":status", `${response.status}`, ...withLowerCaseNames(response.headers)]);
      return [{ headers: map, body: response.body }, map.lines.length / 2, response.body.length, 0];
    });
    return giveNumber(host, token, tokenOut, Status.internalFailure);
  },
};
