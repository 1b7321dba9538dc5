// An http-wasm filter, written against the bare ABI. It adds a Server-Timing header with the time that the rest of the
// chain took, under the name that its `config` gives.

// The functions declared after this line are imported from that module.
declare module "http_handler";

declare function get_config(buffer: usize, limit: i32): i32;
declare function add_header_value(kind: i32, name: usize, nameSize: i32, value: usize, valueSize: i32): void;

declare module "wasi_snapshot_preview1";

declare function clock_time_get(clock: i32, precision: i64, out: usize): i32;

const RESPONSE_HEADERS = 1;
const MONOTONIC = 1;
const NEXT: i64 = 1;
const TIME = memory.data(8, 8);
const HEADER = String.UTF8.encode("server-timing");

function readConfig(): string {
  // Asked with no room, the host only tells the size.
  const buffer = new ArrayBuffer(get_config(0, 0));
  get_config(changetype<usize>(buffer), buffer.byteLength);
  return buffer.byteLength > 0 ? String.UTF8.decode(buffer) : "edge";
}

const metric = readConfig();

function milliseconds(): u32 {
  clock_time_get(MONOTONIC, 0, TIME);
  return u32(load<u64>(TIME) / 1_000_000);
}

/** The upper half of the result comes back as the first parameter of `handle_response`. */
export function handle_request(): i64 {
  return (i64(milliseconds()) << 32) | NEXT;
}

export function handle_response(startedAt: u32, _failed: bool): void {
  const value = String.UTF8.encode(`${metric};dur=${milliseconds() - startedAt}`);
  add_header_value(
    RESPONSE_HEADERS,
    changetype<usize>(HEADER),
    HEADER.byteLength,
    changetype<usize>(value),
    value.byteLength,
  );
}
