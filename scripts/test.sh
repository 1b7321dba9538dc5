#!/bin/sh
# Builds the binary and the examples, then runs the unit tests once and the end-to-end suite against each target.
set -eu
cd "$(dirname "$0")/.."
./compile.sh
PATH="$PWD/node_modules/.bin:$PATH"
bun scripts/examples.ts
bun test --timeout 120000 --parallel=2 test/unit test/packaging
for target in binary bun deno; do
  echo "End-to-end suite against: $target"
  EDGED_TARGET=$target bun test --timeout 120000 --parallel=3 test/e2e
done
echo "The listeners' suites with listen.threads"
EDGED_THREADS=2 EDGED_TARGET=binary bun test --timeout 120000 --parallel=3 e2e/gateway e2e/proxy.test e2e/websocket e2e/tls
