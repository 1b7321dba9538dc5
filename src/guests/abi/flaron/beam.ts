import { Buffer } from "node:buffer";
import { messageOf } from "../../../base/errors.ts";
import { getHeader } from "../../../base/http/headers.ts";
import { guestFetch, type OutboundRequest, type OutboundResponse } from "../../capabilities/outbound.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, JsonArguments } from "./call.ts";

const MAX_URL_BYTES = 16 * 1024;
/** Room in the options for the method and headers, beside a body of `limits.fetch_bytes` that is escaped. */
const OPTIONS_OVERHEAD_BYTES = 64 * 1024;

function readRequest(target: Buffer, encoded: Buffer, fetchBytes: number): OutboundRequest {
  const url = target.length <= MAX_URL_BYTES ? URL.parse(target.toString()) : null;
  if (!url) throw new Error(`its URL is malformed, relative or over ${MAX_URL_BYTES} bytes`);
  if (encoded.length > 2 * fetchBytes + OPTIONS_OVERHEAD_BYTES)
    throw new Error("its options exceed limits.fetch_bytes");
  const options = new JsonArguments(encoded);
  const headers = Object.entries(options.object("headers")).flatMap(([name, value]) => {
    if (typeof value !== "string") throw new Error("its header values must be strings");
    return [name, Buffer.from(value).toString("latin1")];
  });
  const body = options.text("body", "");
  const method = options.text("method", "").toUpperCase() || "GET";
  return { url, method, headers, body: body ? Buffer.from(body) : undefined };
}

/** The SDKs search this for substrings: it is compact, in a fixed order, and escapes only what JSON must. */
function encodeResponse({ status, headers, body }: OutboundResponse): string {
  const names = new Set(headers.filter((_, index) => index % 2 === 0).map((name) => name.toLowerCase()));
  const fields = Array.from(names, (name) => [name, Buffer.from(getHeader(headers, name) ?? "", "latin1").toString()]);
  return JSON.stringify({ status, body: body.toString(), headers: Object.fromEntries(fields) });
}

export const imports: HostModule<FlaronCall> = {
  beam_fetch: {
    wait({ call, memory }, url: number, urlLength: number, options: number, optionsLength: number) {
      const [target, encoded] = [memory.bytes(url, urlLength), memory.bytes(options, optionsLength)];
      try {
        return guestFetch(call, readRequest(target, encoded, call.guest.grants.limits.fetch_bytes));
      } catch (error) {
        call.warn(`beam_fetch gave no result: ${messageOf(error)}`);
        return Promise.resolve(undefined);
      }
    },

    deliver(host, response: OutboundResponse | undefined) {
      // What was fetched may be another flare, which has written since.
      host.call.guest.stores?.refresh();
      return give(host, "beam_fetch", response && encodeResponse(response));
    },
  },
};
