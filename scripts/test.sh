#!/bin/sh
# Builds the binary and the examples, then runs the unit tests once and the end-to-end suite against the binary.
# From source, Bun and Deno run the files in which they can differ from it or, given "all", every one.
set -eu
cd "$(dirname "$0")/.."
./compile.sh
PATH="$PWD/node_modules/.bin:$PATH"
bun scripts/examples.ts
bun test --timeout 120000 --parallel=2 test/unit test/packaging

suite() {
  target=$1
  shift
  echo "End-to-end suite against: $target${EDGED_THREADS:+, with listen.threads}"
  EDGED_TARGET=$target bun test --timeout 120000 --parallel=3 $(printf 'test/e2e/%s ' "$@")
}

suite binary ""
if [ "${1:-}" = all ]; then
  suite bun ""
  suite deno ""
else
  suite bun workers fastedge gateway
  suite deno awkward-peers beam formats gateway http-wasm lifecycle limits policy-bodies policy-limits \
    proxy.test redis registries replication semantics stores threads tls wasi-http websocket
fi
export EDGED_THREADS=2
suite binary gateway proxy.test websocket tls
