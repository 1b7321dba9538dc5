import { Buffer } from "node:buffer";
import { getHeader, isFieldValue, isHostOwned, isToken } from "../../../base/http/headers.ts";
import type { HostModule } from "../../sandbox/sandbox.ts";
import { type FlaronCall, give, readName } from "./call.ts";

const MAX_HEADERS = 100;
const MAX_HEADER_BYTES = 32 * 1024;
const TOO_MANY_HEADERS = `the guest set more than ${MAX_HEADERS} headers, or more than ${MAX_HEADER_BYTES} bytes of them`;

function setHeader(call: FlaronCall, name: string, value: string): void {
  const { headers } = call;
  let index = 0;
  while (index < headers.length && headers[index] !== name) index += 2;
  const replaced = headers[index + 1];
  call.headerBytes += replaced === undefined ? name.length + value.length : value.length - replaced.length;
  if (index >= 2 * MAX_HEADERS || call.headerBytes > MAX_HEADER_BYTES) call.invalidResponse = TOO_MANY_HEADERS;
  else [headers[index], headers[index + 1]] = [name, value];
}

export const imports: HostModule<FlaronCall> = {
  req_method: (host) => give(host, "req_method", host.call.event?.method),
  req_url: (host) => give(host, "req_url", host.call.event?.url),

  req_header_get(host, name: number, nameLength: number) {
    const value = getHeader(host.call.event?.headers ?? [], readName(host, name, nameLength).toLowerCase());
    return give(host, "req_header_get", value && Buffer.from(value, "latin1"));
  },

  req_body(host) {
    const { event } = host.call;
    return give(host, "req_body", event?.kind === "http" ? event.body : undefined);
  },

  resp_set_status({ call }, status: number) {
    if (status >= 200 && status <= 599) call.status = status;
    else call.invalidResponse = `the guest set the status ${status}; it must be from 200 to 599`;
  },

  resp_header_set({ call, memory }, namePointer: number, nameLength: number, valuePointer: number, length: number) {
    memory.check(namePointer, nameLength);
    memory.check(valuePointer, length);
    if ((nameLength >>> 0) + (length >>> 0) > MAX_HEADER_BYTES) {
      call.invalidResponse = TOO_MANY_HEADERS;
      return;
    }
    const name = memory.text(namePointer, nameLength, "latin1").toLowerCase();
    const value = memory.text(valuePointer, length, "latin1");
    if (!isToken(name)) call.invalidResponse = "the guest set a header whose name HTTP forbids";
    else if (!isFieldValue(value)) call.invalidResponse = `the guest put a control character into the header ${name}`;
    else if (!isHostOwned(name)) setHeader(call, name, value);
  },

  resp_body_set({ call, memory }, pointer: number, length: number) {
    memory.check(pointer, length);
    const limit = call.guest.grants.limits.body_bytes;
    if (length >>> 0 <= limit) call.body = memory.copy(pointer, length);
    else call.invalidResponse = `the guest set a body of ${length >>> 0} bytes, over limits.body_bytes (${limit})`;
  },
};
