import { EdgeError } from "../../../../base/http/edge-error.ts";
import { endToEndHeaders, omitHeaders, withLowerCaseNames } from "../../../../base/http/headers.ts";
import { hasNoBody } from "../../../../base/http/message.ts";
import { WASI_HTTP_HANDLER } from "../../../wasm/wiring.ts";
import { NO_OUTCOME, type ResponseHead } from "../../events.ts";
import type { Handler } from "../program.ts";
import { type BodyStream, InputStream } from "../streams.ts";
import { isForbidden } from "./fields.ts";
import { IncomingRequest, type OutgoingResponse, ResponseOutparam } from "./http-messages.ts";

/** `wasi:http/incoming-handler`. Its response leaves in parts, and the guest may run on after the last. */
export const handleWasiHttp: Handler = (call, event, signal) => {
  const [, scheme = "", authority = "", path = ""] = /^(\w+):\/\/([^/]*)(.*)$/s.exec(event.url) ?? [];
  const input = new InputStream(event.body === undefined ? undefined : () => signal({ kind: "pull" }));
  const headers = omitHeaders(withLowerCaseNames(event.headers ?? []), isForbidden);
  let output: BodyStream | undefined;
  let fault: string | undefined = "returned without a response";

  function respond({ status, headers: fields, body, stream }: OutgoingResponse): void {
    fault = status < 200 || status > 599 ? `set the status ${status}, outside 200 to 599` : undefined;
    if (fault) return void stream.disconnect();
    let head: ResponseHead | undefined = {
      status,
      headers: withLowerCaseNames(endToEndHeaders(fields.lines)),
      length: fields.length,
    };
    // These declare the length of a body that they do not have.
    if (event.method === "HEAD" || hasNoBody(status)) stream.declared = undefined;
    output = stream;
    if (!body.taken) stream.finish();
    stream.connect({
      send(part) {
        signal({ kind: "part", head, ...part });
        head = undefined;
      },
      abort(cause) {
        fault = cause;
      },
    });
  }

  const outparam = new ResponseOutparam((response) => {
    if (response[0] === "ok") respond(response[1]);
    else fault = `answered with the error ${response[1].join(": ").replace(/: $/, "")}`;
  });

  return {
    run(host, onSuspend) {
      const request = new IncomingRequest(event.method, scheme, authority, path, headers, input);
      return host.run(WASI_HTTP_HANDLER, call, onSuspend, [call.handles.add(request), call.handles.add(outparam)]);
    },
    conclude() {
      output?.abandon("returned without finishing its response");
      if (fault) throw new EdgeError("guest-response", `the guest ${fault}`);
      return NO_OUTCOME;
    },
    receive(message) {
      if (message.kind === "data") input.supply(message);
      else if (message.kind === "credit") output?.credit();
      else {
        input.fail(["connection-terminated"]);
        output?.disconnect();
      }
      call.notify();
    },
  };
};
