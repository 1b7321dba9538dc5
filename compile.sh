#!/bin/sh
# Builds dist/edged, the single binary. Needs only Node 20 and npm.
set -eu
cd "$(dirname "$0")"
scripts/install.sh
node_modules/.bin/bun scripts/dashboard.ts
node_modules/.bin/bun scripts/compile.ts
sha256sum dist/edged
