// A Proxy-Wasm 0.2.1 filter, written against the bare ABI. It refuses a request unless its X-Api-Key header is the
// filter's `config`, and marks the responses of those that it admits.

// The functions declared after this line are imported from that module.
declare module "env";

declare function proxy_get_buffer_bytes(type: i32, start: i32, most: i32, pointerOut: usize, sizeOut: usize): i32;
declare function proxy_get_header_map_value(map: i32, key: usize, size: i32, pointerOut: usize, sizeOut: usize): i32;
declare function proxy_add_header_map_value(map: i32, key: usize, size: i32, value: usize, valueSize: i32): i32;
declare function proxy_log(level: i32, pointer: usize, size: i32): i32;
declare function proxy_send_local_response(
  status: i32,
  details: usize,
  detailsSize: i32,
  body: usize,
  bodySize: i32,
  headers: usize,
  headersSize: i32,
  grpcStatus: i32,
): i32;

const OK = 0;
const CONTINUE = 0;
const PAUSE = 1;
const ERROR = 4;
const REQUEST_HEADERS = 0;
const RESPONSE_HEADERS = 2;
const PLUGIN_CONFIGURATION = 7;

/** Where the host writes the pointer and the size of a result. */
const RESULT = memory.data(8);
const KEY_HEADER = String.UTF8.encode("x-api-key");
const MARK_HEADER = String.UTF8.encode("x-admitted-by");
const MARK = String.UTF8.encode("proxy-wasm-filter");
const REFUSAL = String.UTF8.encode("Send the key in X-Api-Key.\n");
const NO_CONFIG = String.UTF8.encode("config must be the key to ask for");

let key = "";

function at(buffer: ArrayBuffer): usize {
  return changetype<usize>(buffer);
}

/** The instance lives on between requests, so what the host has allocated is freed. */
function takeResult(status: i32): string {
  if (status !== OK || load<usize>(RESULT) === 0) return "";
  const text = String.UTF8.decodeUnsafe(load<usize>(RESULT), load<usize>(RESULT + 4));
  heap.free(load<usize>(RESULT));
  return text;
}

export function proxy_abi_version_0_2_1(): void {}

export function proxy_on_memory_allocate(size: usize): usize {
  return heap.alloc(size);
}

export function proxy_on_configure(_context: i32, size: i32): bool {
  key = takeResult(proxy_get_buffer_bytes(PLUGIN_CONFIGURATION, 0, size, RESULT, RESULT + 4));
  if (key.length === 0) proxy_log(ERROR, at(NO_CONFIG), NO_CONFIG.byteLength);
  return key.length > 0;
}

/** Takes as long wherever the first difference is. */
function isKey(offered: string): bool {
  let difference = offered.length ^ key.length;
  for (let i = 0; i < key.length; i++) difference |= key.charCodeAt(i) ^ offered.charCodeAt(i);
  return difference === 0;
}

export function proxy_on_request_headers(_context: i32, _count: i32, _end: bool): i32 {
  const status = proxy_get_header_map_value(REQUEST_HEADERS, at(KEY_HEADER), KEY_HEADER.byteLength, RESULT, RESULT + 4);
  if (isKey(takeResult(status))) return CONTINUE;
  proxy_send_local_response(401, 0, 0, at(REFUSAL), REFUSAL.byteLength, 0, 0, -1);
  return PAUSE;
}

export function proxy_on_response_headers(_context: i32, _count: i32, _end: bool): i32 {
  proxy_add_header_map_value(RESPONSE_HEADERS, at(MARK_HEADER), MARK_HEADER.byteLength, at(MARK), MARK.byteLength);
  return CONTINUE;
}
