import wasm from "../../node_modules/undici/lib/llhttp/llhttp-wasm.js";

const [REQUEST, RESPONSE] = [1, 2];
let run = {};

const text = (start, length) => Buffer.from(llhttp.memory.buffer, start, length).toString("latin1");
const ignore = () => 0;
const append = (key) => (_, start, length) => {
  run.message[key] += text(start, length);
  return 0;
};
const llhttp = new WebAssembly.Instance(new WebAssembly.Module(wasm), {
  env: {
    wasm_on_message_begin() {
      run.message = { target: "", lines: "", body: "" };
      return 0;
    },
    wasm_on_url: append("target"),
    wasm_on_status: ignore,
    wasm_on_header_field: append("lines"),
    wasm_on_header_value: append("lines"),
    wasm_on_headers_complete: (_, status) => (status === 204 || status === 304 ? 1 : 0),
    wasm_on_body: append("body"),
    wasm_on_message_complete() {
      run.messages.push({ ...run.message, end: run.end });
      return 0;
    },
  },
}).exports;
llhttp._initialize();
const cell = llhttp.malloc(1);

/** The messages that llhttp, in its strict mode, finds in `bytes`. Each has the offset behind its last byte. */
export function parseWithLlhttp(kind, bytes) {
  const parser = llhttp.llhttp_alloc(kind === "request" ? REQUEST : RESPONSE);
  run = { messages: [], end: 0 };
  const isAccepted = bytes.every((byte) => {
    run.end++;
    new Uint8Array(llhttp.memory.buffer)[cell] = byte;
    return llhttp.llhttp_execute(parser, cell, 1) === 0;
  });
  if (isAccepted) llhttp.llhttp_finish(parser);
  llhttp.llhttp_free(parser);
  return run.messages;
}
