#!/bin/sh
# restic backs up a folder, and reads a file back.
set -eu
export RESTIC_REPOSITORY=store RESTIC_PASSWORD=none PATH="$DEBIAN/restic/usr/bin:$PATH"
restic --quiet init >/dev/null
restic --quiet backup "$MODULES/typescript"
restic --quiet dump latest "$MODULES/typescript/lib/typescript.js" | cksum
