#!/bin/sh
# Builds the binary and the examples, then runs the unit tests once and the end-to-end suite against the binary.
# Three gateway threads, and Bun and Deno from source, run the files in which they can differ or, given "all", every one.
set -eu
cd "$(dirname "$0")/.."
./compile.sh
PATH="$PWD/node_modules/.bin:$PATH"
bun scripts/examples.ts
bun test --timeout 120000 --parallel=2 test/unit test/packaging

suite() {
  target=$1 threads=$2
  shift 2
  echo "End-to-end suite against: $target, with listen.threads $threads"
  EDGED_TARGET=$target EDGED_THREADS=$threads bun test --timeout 120000 --parallel=3 $(printf 'test/e2e/%s ' "$@")
}

suite binary 1 ""
if [ "${1:-}" = all ]; then
  suite binary 3 ""
  suite bun 1 ""
  suite deno 1 ""
else
  suite binary 3 awkward-peers deploy gateway grpc http2 installations lifecycle limits operating policy- proxy-wasm \
    proxy.test tls websocket
  suite bun 1 workers fastedge gateway
  suite deno 1 awkward-peers beam formats gateway grpc http-wasm http2 installations lifecycle limits odd-messages \
    policy-bodies policy-limits proxy.test redis registries replication semantics stores threads tls wasi-http websocket
fi
