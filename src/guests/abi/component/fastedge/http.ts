/** `http-handler` and `http-client` of `gcore:fastedge`, whose messages are whole. */

import { messageOf } from "../../../../base/errors.ts";
import { EdgeError } from "../../../../base/http/edge-error.ts";
import {
  areWellFormed,
  asPairs,
  endToEndHeaders,
  type HeaderList,
  withLowerCaseNames,
} from "../../../../base/http/headers.ts";
import { type Reach, reachOf } from "../../../capabilities/address-guard.ts";
import { guestCall } from "../../../capabilities/outbound.ts";
import { FASTEDGE_HANDLER } from "../../../wasm/wiring.ts";
import type { HttpOutcome } from "../../events.ts";
import type { ComponentCall } from "../call.ts";
import { blocking, witInterface } from "../interface.ts";
import type { Handler } from "../program.ts";
import { bytes, list, option, plain, result, string, text, tuple, u16, type ValueOf, variant } from "../types.ts";
import { headerBytes, MAX_HEADER_BYTES } from "../wasi/fields.ts";

const METHODS = ["GET", "POST", "PUT", "DELETE", "HEAD", "PATCH", "OPTIONS"] as const;

const headers = list(tuple(string, text("latin1")));
const request = tuple(variant(plain(...METHODS)), string, headers, option(bytes));
const response = tuple(u16, option(headers), option(bytes));
const fetched = result(
  response,
  variant(
    plain("success", "destination-not-allowed", "invalid-url", "request-error", "runtime-error", "too-many-requests"),
  ),
);

export const HANDLER_SIGNATURE = `(${request.flat.join(", ")}) -> i32`;

/** The guest takes values as strings, which other bytes need not be. */
function plainText(lines: HeaderList): [string, string][] {
  return asPairs(withLowerCaseNames(lines)).filter(([, value]) => !/[\x80-\xff]/.test(value));
}

function outcomeOf([status, pairs = [], body]: ValueOf<typeof response>, maxBytes: number): HttpOutcome {
  const invalid = (what: string): EdgeError => new EdgeError("guest-response", `the guest gave ${what}`);
  const lines = pairs.flat();
  if (status < 200 || status > 599) throw invalid(`the status ${status}, outside 200 to 599`);
  if (!areWellFormed(lines)) throw invalid("a header with a name or value that HTTP forbids");
  if (headerBytes(lines) > MAX_HEADER_BYTES) throw invalid(`headers of over ${MAX_HEADER_BYTES} bytes`);
  if (body && body.length > maxBytes) throw invalid(`a body of over ${maxBytes} bytes (limits.body_bytes)`);
  return {
    action: "respond",
    status,
    headers: withLowerCaseNames(endToEndHeaders(lines)),
    body: body && new Uint8Array(body),
  };
}

export const handleFastEdge: Handler = (call, event) => {
  const method = METHODS.find((known) => known === event.method);
  const body = event.body instanceof Uint8Array && event.body.length > 0 ? event.body : undefined;
  return {
    run(host, onSuspend) {
      if (!method) return undefined;
      const values = host.prepare(call, () =>
        request.lower(host, [[method], event.url, plainText(event.headers ?? []), body]),
      );
      return host.run(FASTEDGE_HANDLER, call, onSuspend, values as number[]);
    },
    conclude(host, pointer) {
      if (!method) return { action: "respond", status: 405, headers: ["allow", METHODS.join(", ")], body: undefined };
      call.argumentTextBytes = 0;
      return outcomeOf(response.load(host, (pointer as number) >>> 0), call.guest.grants.limits.body_bytes);
    },
  };
};

async function send(
  call: ComponentCall,
  [[method], uri, pairs, body]: ValueOf<typeof request>,
): Promise<ValueOf<typeof fetched>> {
  const url = URL.parse(uri);
  if (!url) return ["error", ["invalid-url"]];
  let reach: Reach;
  try {
    reach = reachOf(url, call.guest.grants);
  } catch (error) {
    call.warn(`a fetch from ${url.origin} failed: ${messageOf(error)}`);
    return ["error", ["destination-not-allowed"]];
  }
  if (!call.spend("fetches")) return ["error", ["too-many-requests"]];
  // One byte past the limit is enough to have it refused.
  const content = body && new Uint8Array(body.subarray(0, call.guest.grants.limits.fetch_bytes + 1));
  const answer = await guestCall(
    call,
    { url, method, headers: pairs.flat(), body: content },
    reach,
    Number.POSITIVE_INFINITY,
  );
  return answer ? ["ok", [answer.status, plainText(answer.headers), answer.body]] : ["error", ["request-error"]];
}

export const HTTP_CLIENT = witInterface(
  "gcore:fastedge/http-client",
  {
    "send-request": blocking([request], fetched, ([wanted], { call }) => {
      let outcome: ValueOf<typeof fetched>;
      const work = send(call, wanted).then((value) => {
        outcome = value;
      });
      return [work, () => outcome];
    }),
  },
  "fetch",
);
