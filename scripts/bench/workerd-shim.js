// The least JavaScript that runs a flare on workerd or Bun. The instance is reused, with no metering and no reset.
import flare from "flare.wasm";

const encoder = new TextEncoder();
const decoder = new TextDecoder();
let guest;
let call;

const bytes = (pointer, length) => new Uint8Array(guest.memory.buffer, pointer, length);
const text = (pointer, length) => decoder.decode(bytes(pointer, length));

function give(data) {
  const pointer = guest.alloc(data.length);
  bytes(pointer, data.length).set(data);
  return (BigInt(pointer) << 32n) | BigInt(data.length);
}

function enter(name, state) {
  // The flare never frees, so the instance is replaced every few thousand calls.
  if (!guest || guest.memory.buffer.byteLength > 4 << 20) guest = new WebAssembly.Instance(flare, imports).exports;
  call = state;
  guest[name]?.();
}

const imports = {
  env: {
    abort() {
      throw new Error("the flare aborted");
    },
  },
  "flaron/v1": {
    req_url: () => give(encoder.encode(call.url)),
    ws_event_data: () => give(encoder.encode(call.data)),
    ws_send(pointer, length) {
      call.socket.send(text(pointer, length));
      return 0;
    },
    ...Object.fromEntries(
      ["ws_close_conn", "ws_conn_id", "ws_close_code", "log_info"].map((name) => [name, () => undefined]),
    ),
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
    if (request.url.endsWith("/socket")) {
      const [client, socket] = Object.values(new WebSocketPair());
      socket.accept();
      socket.addEventListener("message", ({ data }) => enter("ws_message", { socket, data }));
      return new Response(null, { status: 101, webSocket: client });
    }
    enter("handle_request", { url: request.url, status: 200, headers: {}, body: null });
    return new Response(call.body, call);
  },
};
