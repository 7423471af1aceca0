#!/bin/sh
# Ant compiles and tests in two forked JVMs, while tsc compiles RxJS. Each does so ROUNDS times.
set -eu
repeat() {
  for _ in $(seq "${ROUNDS:-1}"); do "$@"; done
}
cp "$JOBS/build/build.xml" .
repeat ant -quiet >&2 &
ant=$!
repeat node "$MODULES/typescript/bin/tsc" --outDir scripts --strict --skipLibCheck --target es2018 \
  --moduleResolution node "$MODULES/rxjs/src/index.ts"
wait $ant
find answers classes scripts -type f | sort | xargs cat | cksum
