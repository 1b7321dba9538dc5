/** WASI 0.2 with clocks, randomness, the flare's `env` and output to the log, but no files or sockets. */
import { randomBytes } from "node:crypto";
import { exit } from "../../../sandbox/sandbox.ts";
import { Pollable } from "../call.ts";
import { func, resource, unobtainable, witInterface } from "../interface.ts";
import { InputStream, IoError, LogStream, OutputStream } from "../streams.ts";
import { trap } from "../trap.ts";
import {
  bool,
  borrow,
  bytes,
  list,
  option,
  own,
  plain,
  result,
  string,
  tuple,
  u8,
  u32,
  u64,
  unit,
  variant,
} from "../types.ts";

const NS_PER_MS = 1_000_000;
const MAX_RANDOM_BYTES = 1024 * 1024;

class Network {}

const datetime = tuple(u64, u32);
const [nothing, noError] = [
  func([], option(u32), () => undefined),
  func([borrow(IoError)], option(u8), () => undefined),
];
const socketResult = result(u32, variant(plain("unknown", "access-denied")));
const createSocket = func([u8], socketResult, (_, { call }) => {
  call.warn("a socket was denied; a flare reaches other servers through HTTP");
  return ["error", ["access-denied"]];
});
const randomU64 = (): bigint => randomBytes(8).readBigUInt64LE();
const randomList = func([u64], bytes, ([length]) => {
  if (length > MAX_RANDOM_BYTES) throw trap(`asked for over ${MAX_RANDOM_BYTES} random bytes at once`);
  return randomBytes(Number(length));
});

const SOCKET_METHODS = `start-bind finish-bind local-address remote-address address-family subscribe
  receive-buffer-size set-receive-buffer-size send-buffer-size set-send-buffer-size`;

export const SYSTEM_INTERFACES = [
  witInterface("wasi:clocks/monotonic-clock", {
    now: func([], u64, () => BigInt(Math.floor(performance.now())) * BigInt(NS_PER_MS)),
    resolution: func([], u64, () => BigInt(NS_PER_MS)),
    "subscribe-instant": func([u64], own(Pollable), ([when]) =>
      Pollable.after(Math.ceil(Number(when) / NS_PER_MS) - performance.now()),
    ),
    "subscribe-duration": func([u64], own(Pollable), ([duration]) => Pollable.after(Number(duration) / NS_PER_MS)),
  }),
  witInterface("wasi:clocks/wall-clock", {
    now: func([], datetime, () => {
      const ms = Date.now();
      return [BigInt(Math.floor(ms / 1000)), (ms % 1000) * NS_PER_MS];
    }),
    resolution: func([], datetime, () => [0n, NS_PER_MS]),
  }),
  witInterface("wasi:random/random", { "get-random-bytes": randomList, "get-random-u64": func([], u64, randomU64) }),
  witInterface("wasi:random/insecure", {
    "get-insecure-random-bytes": randomList,
    "get-insecure-random-u64": func([], u64, randomU64),
  }),
  witInterface("wasi:random/insecure-seed", {
    "insecure-seed": func([], tuple(u64, u64), () => [randomU64(), randomU64()]),
  }),
  witInterface("wasi:cli/environment", {
    "get-environment": {
      ...func([], list(tuple(string, string)), (_, { call }) => Object.entries(call.guest.grants.env)),
      needs: ["environment"],
    },
    "get-arguments": func([], list(string), () => []),
    "initial-cwd": func([], option(string), () => undefined),
  }),
  witInterface("wasi:cli/exit", {
    exit: func([bool], unit, ([failed]) => exit(Number(failed))),
    "exit-with-code": func([u8], unit, ([code]) => exit(code)),
  }),
  witInterface("wasi:cli/stdin", { "get-stdin": func([], own(InputStream), () => new InputStream()) }),
  witInterface("wasi:cli/stdout", { "get-stdout": func([], own(OutputStream), () => new LogStream(1)) }),
  witInterface("wasi:cli/stderr", { "get-stderr": func([], own(OutputStream), () => new LogStream(2)) }),
  ...["input", "output"].map((end) => witInterface(`wasi:cli/terminal-${end}`, unobtainable(`terminal-${end}`))),
  ...["stdin", "stdout", "stderr"].map((name) =>
    witInterface(`wasi:cli/terminal-${name}`, { [`get-terminal-${name}`]: nothing }),
  ),
  witInterface("wasi:filesystem/preopens", { "get-directories": func([], list(tuple(u32, string)), () => []) }),
  witInterface("wasi:filesystem/types", {
    "filesystem-error-code": noError,
    ...unobtainable("directory-entry-stream", "read-directory-entry"),
    ...unobtainable(
      "descriptor",
      `read-via-stream write-via-stream append-via-stream advise sync-data get-flags get-type set-size set-times read
      write read-directory sync create-directory-at stat stat-at set-times-at link-at open-at readlink-at rename-at
      remove-directory-at symlink-at unlink-file-at is-same-object metadata-hash metadata-hash-at`,
    ),
  }),
  witInterface("wasi:sockets/network", { ...resource("network", {}), "network-error-code": noError }),
  witInterface("wasi:sockets/instance-network", { "instance-network": func([], own(Network), () => new Network()) }),
  witInterface("wasi:sockets/tcp-create-socket", { "create-tcp-socket": createSocket }),
  witInterface("wasi:sockets/udp-create-socket", { "create-udp-socket": createSocket }),
  witInterface("wasi:sockets/ip-name-lookup", {
    "resolve-addresses": func([borrow(Network), bytes], socketResult, () => ["error", ["access-denied"]]),
    ...unobtainable("resolve-address-stream", "resolve-next-address subscribe"),
  }),
  witInterface(
    "wasi:sockets/tcp",
    unobtainable(
      "tcp-socket",
      `${SOCKET_METHODS} start-connect finish-connect start-listen finish-listen accept is-listening shutdown
      set-listen-backlog-size hop-limit set-hop-limit keep-alive-enabled set-keep-alive-enabled keep-alive-idle-time
      set-keep-alive-idle-time keep-alive-interval set-keep-alive-interval keep-alive-count set-keep-alive-count`,
    ),
  ),
  witInterface("wasi:sockets/udp", {
    ...unobtainable("udp-socket", `${SOCKET_METHODS} stream unicast-hop-limit set-unicast-hop-limit`),
    ...unobtainable("incoming-datagram-stream", "receive subscribe"),
    ...unobtainable("outgoing-datagram-stream", "check-send send subscribe"),
  }),
];
