#!/bin/sh
# Builds dist/walctl, a single file that needs nothing beside it.
set -eu
cd "$(dirname "$0")"
[ -x node_modules/.bin/bun ] || npm ci --no-audit --no-fund
node_modules/.bin/bun build --compile --bytecode --format=esm \
  --no-compile-autoload-bunfig --no-compile-autoload-dotenv main.ts --outfile dist/walctl
