#!/bin/sh
# Installs exactly what package-lock.json names, with whichever of npm and Bun is here.
set -eu

if command -v npm >/dev/null 2>&1; then
  npm ci --no-audit --no-fund
elif command -v bun >/dev/null 2>&1; then
  # Bun reads npm's lock file, so there is only one to keep.
  bun install --no-save
else
  echo "Install Node.js or Bun, then run make again." >&2
  exit 1
fi
