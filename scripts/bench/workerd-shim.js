// The least JavaScript that runs the hello flare on workerd. The instance is reused, with no metering and no reset.
import flare from "flare.wasm";

const encoder = new TextEncoder();
const decoder = new TextDecoder();
let guest;
let call;

const bytes = (pointer, length) => new Uint8Array(guest.memory.buffer, pointer, length);
const text = (pointer, length) => decoder.decode(bytes(pointer, length));

const imports = {
  env: {
    abort() {
      throw new Error("the flare aborted");
    },
  },
  "flaron/v1": {
    req_url() {
      const url = encoder.encode(call.url);
      const pointer = guest.alloc(url.length);
      bytes(pointer, url.length).set(url);
      return (BigInt(pointer) << 32n) | BigInt(url.length);
    },
    resp_set_status(status) {
      call.status = status;
    },
    resp_header_set(name, nameLength, value, valueLength) {
      call.headers[text(name, nameLength)] = text(value, valueLength);
    },
    resp_body_set(pointer, length) {
      call.body = bytes(pointer, length).slice();
    },
  },
};

export default {
  fetch(request) {
    // The flare never frees, so the instance is replaced every few thousand requests.
    if (!guest || guest.memory.buffer.byteLength > 4 << 20) guest = new WebAssembly.Instance(flare, imports).exports;
    call = { url: request.url, status: 200, headers: {}, body: null };
    guest.handle_request();
    return new Response(call.body, call);
  },
};
