#!/bin/sh
# Runs the long trials of test/soak, or those that the arguments name, in mount and network namespaces of their own.
set -eu
cd "$(dirname "$0")/.."
PATH="$PWD/node_modules/.bin:$PATH:/usr/sbin"
if [ -z "${EDGED_SOAK_INSIDE:-}" ]; then
  ./compile.sh
  bun scripts/examples.ts
  as_root=--map-root-user
  [ "$(id -u)" != 0 ] || as_root=
  EDGED_SOAK_INSIDE=1 exec unshare $as_root --mount --net "$0" "$@"
fi
ip link set lo up
mount -t tmpfs none /run
[ $# -gt 0 ] || set -- crashes disk network overload limits fuzz endurance
for trial in "$@"; do
  files=./test/soak/$trial.soak.ts
  [ "$trial" != fuzz ] || files="test/e2e/host-calls test/unit"
  EDGED_RUNS=20 EDGED_TARGET=binary bun test --timeout 3600000 $files
done
