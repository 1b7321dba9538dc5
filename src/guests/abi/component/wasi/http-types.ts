import { isToken } from "../../../../base/http/headers.ts";
import { Pollable } from "../call.ts";
import { func, resource, type WitFunction, witInterface } from "../interface.ts";
import { InputStream, IoError, OutputStream } from "../streams.ts";
import {
  borrow,
  type Case,
  mapped,
  option,
  own,
  plain,
  result,
  string,
  type Type,
  u16,
  u64,
  unit,
  variant,
} from "../types.ts";
import { FIELDS, Fields } from "./fields.ts";
import { errorCode } from "./http-errors.ts";
import {
  FutureTrailers,
  IncomingBody,
  IncomingRequest,
  IncomingResponse,
  OutgoingBody,
  OutgoingRequest,
  OutgoingResponse,
  RequestOptions,
  ResponseOutparam,
} from "./http-messages.ts";
import { FutureResponse } from "./outgoing.ts";

/** A variant of well-known names and `other`, as its text. */
function wellKnown(...names: string[]): Type<string> {
  const cases = { ...plain(...names), other: string };
  return mapped(
    variant(cases),
    ([name, other]) => (other ?? name) as string,
    (name) => (names.includes(name) ? [name] : ["other", name]) as Case<typeof cases>,
  );
}

const method = wellKnown("GET", "HEAD", "POST", "PUT", "DELETE", "CONNECT", "OPTIONS", "TRACE", "PATCH");
const scheme = option(wellKnown("http", "https"));
const accepted = result(unit, unit);

/** The getter `name` of a field, and its setter if `accepts` says what it takes. */
function property<T extends object, Key extends keyof T>(
  self: Type<T>,
  name: string,
  key: Key,
  type: Type<T[Key]>,
  accepts?: (value: NonNullable<T[Key]>) => boolean,
): Record<string, WitFunction> {
  const getter = { [name]: func([self], type, ([target]) => (target as T)[key]) };
  if (!accepts) return getter;
  const setter = func([self, type], accepted, ([target, value], { call }) => {
    if (value !== undefined && !accepts(value as NonNullable<T[Key]>)) return ["error"];
    call.hold(call.argumentTextBytes);
    (target as T)[key] = value as T[Key];
    return ["ok"];
  });
  return { ...getter, [`set-${name}`]: setter };
}

const [inRequest, inResponse] = [borrow(IncomingRequest), borrow(IncomingResponse)];
const [outRequest, outResponse] = [borrow(OutgoingRequest), borrow(OutgoingResponse)];
const [inBody, outBody] = [result(own(IncomingBody), unit), result(own(OutgoingBody), unit)];

export const HTTP_TYPES = witInterface("wasi:http/types", {
  ...FIELDS,
  "http-error-code": func([borrow(IoError)], option(errorCode), ([{ code }]) => code),
  ...resource("incoming-request", {
    ...property(inRequest, "method", "method", method),
    ...property(inRequest, "headers", "headers", own(Fields)),
    scheme: func([inRequest], scheme, ([request]) => request.scheme),
    authority: func([inRequest], option(string), ([request]) => request.authority),
    "path-with-query": func([inRequest], option(string), ([request]) => request.path),
    consume: func([inRequest], inBody, ([{ body }]) => body.take()),
  }),
  ...resource("incoming-response", {
    ...property(inResponse, "status", "status", u16),
    ...property(inResponse, "headers", "headers", own(Fields)),
    consume: func([inResponse], inBody, ([{ body }]) => body.take()),
  }),
  ...resource("incoming-body", {
    stream: func([borrow(IncomingBody)], result(own(InputStream), unit), ([body]) => body.take()),
    "static finish": func([own(IncomingBody)], own(FutureTrailers), ([{ value }]) => new FutureTrailers(value)),
  }),
  // Trailers are not passed on, so there are none to wait for.
  ...resource("future-trailers", {
    subscribe: func([borrow(FutureTrailers)], own(Pollable), () => Pollable.after(0)),
    get: func([borrow(FutureTrailers)], option(result(result(option(own(Fields)), errorCode), unit)), ([future]) => {
      const { failure } = future.value;
      return future.take()[0] === "error"
        ? ["error"]
        : ["ok", failure ? (["error", failure] as const) : (["ok"] as const)];
    }),
  }),
  ...resource("outgoing-request", {
    new: func([own(Fields)], own(OutgoingRequest), ([headers], { call }) => new OutgoingRequest(headers, call)),
    ...property(outRequest, "method", "method", method, isToken),
    ...property(outRequest, "scheme", "scheme", scheme, (text) => /^[a-z][a-z\d+.-]*$/i.test(text)),
    ...property(outRequest, "authority", "authority", option(string), (text) => /^[\w.:[\]-]+$/.test(text)),
    ...property(outRequest, "path-with-query", "path", option(string), (text) => /^([/?][^\0- \x7f]*)?$/.test(text)),
    ...property(outRequest, "headers", "headers", own(Fields)),
    body: func([outRequest], outBody, ([{ body }]) => body.take()),
  }),
  ...resource("outgoing-response", {
    new: func([own(Fields)], own(OutgoingResponse), ([headers], { call }) => new OutgoingResponse(headers, call)),
    ...property(outResponse, "status-code", "status", u16, (status) => status >= 100 && status <= 999),
    ...property(outResponse, "headers", "headers", own(Fields)),
    body: func([outResponse], outBody, ([{ body }]) => body.take()),
  }),
  ...resource("outgoing-body", {
    write: func([borrow(OutgoingBody)], result(own(OutputStream), unit), ([body]) => body.take()),
    "static finish": func([own(OutgoingBody), option(own(Fields))], result(unit, errorCode), ([body]) => {
      const failure = body.value.finish();
      return failure ? ["error", failure] : ["ok"];
    }),
  }),
  ...resource("request-options", {
    new: func([], own(RequestOptions), () => new RequestOptions()),
    ...Object.assign(
      {},
      ...(["connect", "first-byte", "between-bytes"] as const).map((key) =>
        property(borrow(RequestOptions), `${key}-timeout`, key, option(u64), () => true),
      ),
    ),
  }),
  ...resource("response-outparam", {
    "static set": func([own(ResponseOutparam), result(own(OutgoingResponse), errorCode)], unit, ([target, response]) =>
      target.set(response),
    ),
  }),
  ...resource("future-incoming-response", {
    subscribe: func([borrow(FutureResponse)], own(Pollable), ([future]) => future.arrived),
    get: func([borrow(FutureResponse)], option(result(result(own(IncomingResponse), errorCode), unit)), ([future]) =>
      future.outcome?.take(),
    ),
  }),
});
