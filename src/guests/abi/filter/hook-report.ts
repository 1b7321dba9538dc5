import { Buffer } from "node:buffer";
import { asPairs } from "../../../base/http/headers.ts";
import type { HookState } from "../../../base/http/request-trace.ts";
import type { Invocation } from "../../capabilities/invocation.ts";
import type { Output } from "./events.ts";
import type { HeaderMap } from "./header-map.ts";

interface Exchange {
  request: { headers: HeaderMap };
  response: { headers: HeaderMap };
  properties?: Map<string, Uint8Array>;
}

function stateOf({ request, response, properties = new Map() }: Exchange): HookState {
  return {
    request: asPairs(request.headers.lines),
    response: asPairs(response.headers.lines),
    properties: Object.fromEntries(Array.from(properties, ([name, value]) => [name, Buffer.from(value).toString()])),
  };
}

/** Called before a callback of a request that is observed. The function that it returns is called after. */
export function beginHookReport(name: string, exchange: Exchange, call: Invocation): (result: unknown) => Output {
  const before = stateOf(exchange);
  const logs: string[] = [];
  call.transcript = logs;
  return (result) => {
    call.flushOutput();
    call.transcript = undefined;
    return {
      kind: "hook",
      run: { name, returned: result === undefined ? null : Number(result), logs, before, after: stateOf(exchange) },
    };
  };
}
