// A Proxy-Wasm guest that does as it is told. Its script is its config, then the request's x-do header:
// steps of the form "hook command argument argument", joined by ";". What a command finds out goes to the log.
declare module "env";

declare function proxy_log(level: i32, p: usize, n: i32): i32;
declare function proxy_get_buffer_bytes(type: i32, start: i32, most: i32, p: usize, n: usize): i32;
declare function proxy_set_buffer_bytes(type: i32, start: i32, count: i32, p: usize, n: i32): i32;
declare function proxy_get_header_map_value(map: i32, k: usize, kn: i32, p: usize, n: usize): i32;
declare function proxy_get_header_map_pairs(map: i32, p: usize, n: usize): i32;
declare function proxy_set_header_map_pairs(map: i32, p: usize, n: i32): i32;
declare function proxy_add_header_map_value(map: i32, k: usize, kn: i32, p: usize, n: i32): i32;
declare function proxy_replace_header_map_value(map: i32, k: usize, kn: i32, p: usize, n: i32): i32;
declare function proxy_remove_header_map_value(map: i32, k: usize, kn: i32): i32;
declare function proxy_send_local_response(s: i32, d: i32, dn: i32, b: usize, bn: i32, h: usize, hn: i32, g: i32): i32;
declare function proxy_continue_stream(type: i32): i32;
declare function proxy_close_stream(type: i32): i32;
declare function proxy_set_effective_context(id: i32): i32;
declare function proxy_set_tick_period_milliseconds(ms: i32): i32;
declare function proxy_done(): i32;
declare function proxy_get_property(k: usize, kn: i32, p: usize, n: usize): i32;
declare function proxy_set_property(k: usize, kn: i32, p: usize, n: i32): i32;
declare function proxy_get_shared_data(k: usize, kn: i32, p: usize, n: usize, cas: usize): i32;
declare function proxy_set_shared_data(k: usize, kn: i32, p: usize, n: i32, cas: i32): i32;
declare function proxy_register_shared_queue(k: usize, kn: i32, out: usize): i32;
declare function proxy_resolve_shared_queue(vm: usize, vmn: i32, k: usize, kn: i32, out: usize): i32;
declare function proxy_enqueue_shared_queue(id: i32, p: usize, n: i32): i32;
declare function proxy_dequeue_shared_queue(id: i32, p: usize, n: usize): i32;
declare function proxy_define_metric(type: i32, k: usize, kn: i32, out: usize): i32;
declare function proxy_record_metric(id: i32, value: i64): i32;
declare function proxy_get_secret(k: usize, kn: i32, p: usize, n: usize): i32;
declare function proxy_dictionary_get(k: usize, kn: i32, p: usize, n: usize): i32;
declare function proxy_grpc_cancel(id: i32): i32;
declare function proxy_redis_init(k: usize, kn: i32, u: i32, un: i32, p: usize, n: i32, ms: i32): i32;
declare function proxy_redis_call(k: usize, kn: i32, p: usize, n: i32, out: usize): i32;
declare function proxy_http_call(
  k: usize,
  kn: i32,
  h: usize,
  hn: i32,
  b: i32,
  bn: i32,
  t: i32,
  tn: i32,
  ms: i32,
  out: usize,
): i32;

const OUT = memory.data(12);
let config = "";
let context = 0;
/** The latest request, which a tick can resume. */
let latest = 0;
let seen = 0;
/** By token: the context that made the call, and the hook to run for its answer. */
const callers = new Map<i32, i32>();
const callbacks = new Map<i32, string>();

function take(status: i32): string {
  if (status !== 0) return `status ${status}`;
  if (load<usize>(OUT) === 0) return "";
  let text = "";
  for (let i = 0; i < min(load<i32>(OUT + 4), 4096); i++) text += String.fromCharCode(load<u8>(load<usize>(OUT) + i));
  heap.free(load<usize>(OUT));
  return text;
}

function log(text: string): void {
  const bytes = String.UTF8.encode(text);
  proxy_log(2, changetype<usize>(bytes), bytes.byteLength);
}

function pairs(lines: string[]): ArrayBuffer {
  const texts = String.UTF8.encode(`${lines.join("\0")}\0`);
  const bytes = new ArrayBuffer(4 + 4 * lines.length + texts.byteLength);
  const start = changetype<usize>(bytes);
  store<i32>(start, lines.length / 2);
  for (let i = 0; i < lines.length; i++) store<i32>(start + 4 + 4 * i, lines[i].length);
  memory.copy(start + 4 + 4 * lines.length, changetype<usize>(texts), texts.byteLength);
  return bytes;
}

function expectAnswer(status: i32, hook: string): string {
  if (status !== 0) return `status ${status}`;
  callers.set(load<i32>(OUT), context);
  callbacks.set(load<i32>(OUT), hook);
  return "";
}

/** `side` is 0 in the request's hooks and 1 in the response's. */
function perform(command: string, a: string, b: string, c: string, side: i32): string {
  const first = String.UTF8.encode(a);
  const second = String.UTF8.encode(b);
  const k = changetype<usize>(first);
  const kn = first.byteLength;
  const p = changetype<usize>(second);
  const n = second.byteLength;
  const map = 2 * side;
  if (command === "trap") unreachable();
  while (command === "loop") seen++;
  if (command === "say") return a;
  if (command === "count") return (++seen).toString();
  if (command === "get") return take(proxy_get_header_map_value(map, k, kn, OUT, OUT + 4));
  if (command === "add") proxy_add_header_map_value(map, k, kn, p, n);
  if (command === "set") proxy_replace_header_map_value(map, k, kn, p, n);
  if (command === "early") proxy_add_header_map_value(2, k, kn, p, n);
  if (command === "remove") proxy_remove_header_map_value(map, k, kn);
  if (command === "copy") {
    proxy_get_header_map_pairs(map, OUT, OUT + 4);
    proxy_set_header_map_pairs(map, load<usize>(OUT), load<i32>(OUT + 4));
  }
  if (command === "read") return take(proxy_get_buffer_bytes(a === "" ? side : I32.parseInt(a), 0, -1, OUT, OUT + 4));
  if (command === "write") proxy_set_buffer_bytes(side, 0, -1, k, kn);
  if (command === "append") proxy_set_buffer_bytes(side, -1, 0, k, kn);
  if (command === "reply") {
    const headers = pairs(["set-cookie", "a=1", "set-cookie", "b=2"]);
    proxy_send_local_response(I32.parseInt(a), 0, 0, p, n, changetype<usize>(headers), headers.byteLength, -1);
  }
  if (command === "resume") proxy_continue_stream(a === "" ? 0 : 1);
  if (command === "close") proxy_close_stream(0);
  if (command === "latest") proxy_set_effective_context(latest);
  if (command === "done") proxy_done();
  if (command === "period") proxy_set_tick_period_milliseconds(I32.parseInt(a));
  if (command === "call") {
    const headers = pairs([":method", "GET", ":path", b, ":authority", "asked.example", ":scheme", "http"]);
    return expectAnswer(proxy_http_call(k, kn, changetype<usize>(headers), headers.byteLength, 0, 0, 0, 0, 0, OUT), c);
  }
  if (command === "status") return take(proxy_get_header_map_value(6, k, kn, OUT, OUT + 4));
  if (command === "redis-init") return `${proxy_redis_init(k, kn, 0, 0, p, n, 5000)}`;
  if (command === "redis") return expectAnswer(proxy_redis_call(k, kn, p, n, OUT), c);
  if (command === "property") return take(proxy_get_property(k, kn, OUT, OUT + 4));
  if (command === "set-property") return `${proxy_set_property(k, kn, p, n)}`;
  if (command === "shared") return take(proxy_get_shared_data(k, kn, OUT, OUT + 4, OUT + 8));
  if (command === "share") return `${proxy_set_shared_data(k, kn, p, n, c === "cas" ? load<i32>(OUT + 8) : 0)}`;
  if (command === "register") proxy_register_shared_queue(k, kn, OUT);
  if (command === "enqueue") {
    const status = proxy_resolve_shared_queue(k, kn, p, n, OUT);
    return `${status === 0 ? proxy_enqueue_shared_queue(load<i32>(OUT), p, n) : status}`;
  }
  if (command === "dequeue") return take(proxy_dequeue_shared_queue(1, OUT, OUT + 4));
  if (command === "metric" && proxy_define_metric(I32.parseInt(b), k, kn, OUT) === 0) {
    proxy_record_metric(load<i32>(OUT), I64.parseInt(c));
  }
  if (command === "fill") return `${fill(a)}`;
  if (command === "secret") return take(proxy_get_secret(k, kn, OUT, OUT + 4));
  if (command === "dictionary") return take(proxy_dictionary_get(k, kn, OUT, OUT + 4));
  return command === "grpc" ? `${proxy_grpc_cancel(1)}` : "";
}

/** Adds to a table until the host refuses, and returns how many it took. */
function fill(table: string): i32 {
  const value = heap.alloc(1 << 20);
  let count = 0;
  for (; count < 5000; count++) {
    const name = String.UTF8.encode(`${count}`);
    const k = changetype<usize>(name);
    let status = 0;
    if (table === "data") status = proxy_set_shared_data(k, name.byteLength, value, 1 << 20, 0);
    if (table === "queues") status = proxy_register_shared_queue(k, name.byteLength, OUT);
    if (table === "items") status = proxy_enqueue_shared_queue(1, value, 1 << 20);
    if (table === "metrics") status = proxy_define_metric(0, k, name.byteLength, OUT);
    if (status !== 0) break;
  }
  heap.free(value);
  return count;
}

/** In an argument, "~" stands for CRLF and "^" for NUL. */
function word(words: string[], index: i32): string {
  return index < words.length ? words[index].replaceAll("~", "\r\n").replaceAll("^", "\0") : "";
}

/** Runs the steps of a hook, and returns what its "return" step says. */
function run(hook: string, id: i32, side: i32 = 0, fallback: i32 = 0): i32 {
  context = id;
  const name = String.UTF8.encode("x-do");
  const header = take(proxy_get_header_map_value(0, changetype<usize>(name), 4, OUT, OUT + 4));
  const steps = `${config};${header}`.split(";");
  let action = fallback;
  for (let i = 0; i < steps.length; i++) {
    const words = steps[i].trim().split(" ");
    if (words[0] !== hook) continue;
    if (words[1] === "return") action = I32.parseInt(words[2]);
    const found = perform(words[1], word(words, 2), word(words, 3), word(words, 4), side);
    if (found !== "") log(`${words[1]}: ${found}`);
  }
  return action;
}

export function proxy_abi_version_0_2_1(): void {}

export function malloc(size: usize): usize {
  return heap.alloc(size);
}

export function proxy_on_configure(id: i32, size: i32): i32 {
  config = take(proxy_get_buffer_bytes(7, 0, size, OUT, OUT + 4));
  if (config.startsWith("{")) log(`config: ${config}`);
  return run("configure", id, 0, 1);
}

export function proxy_on_request_headers(id: i32, _count: i32, _end: bool): i32 {
  latest = id;
  return run("request", id);
}

export function proxy_on_request_body(id: i32, _size: i32, end: bool): i32 {
  return run(end ? "request-end" : "request-part", id);
}

export function proxy_on_response_headers(id: i32, _count: i32, _end: bool): i32 {
  return run("response", id, 1);
}

export function proxy_on_response_body(id: i32, _size: i32, end: bool): i32 {
  return run(end ? "response-end" : "response-part", id, 1);
}

export function proxy_on_http_call_response(_root: i32, token: i32, count: i32, _size: i32, _trailers: i32): void {
  proxy_set_effective_context(callers.get(token));
  run(count > 0 ? callbacks.get(token) : "failed", callers.get(token));
}

export function proxy_on_redis_call_response(root: i32, token: i32, status: i32, _size: i32): void {
  proxy_on_http_call_response(root, token, 1 - status, 0, 0);
}

export function proxy_on_tick(id: i32): void {
  run("tick", id);
}

export function proxy_on_queue_ready(id: i32, _queue: i32): void {
  run("queue", id);
}

export function proxy_on_done(id: i32): i32 {
  return run("done", id, 0, 1);
}

export function proxy_on_log(id: i32): void {
  run("log", id, 1);
}
