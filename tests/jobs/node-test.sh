#!/bin/sh
# Node's test runner starts a process for each of four files.
set -eu
for name in a b c d; do
  echo "const { range, toArray, firstValueFrom } = require('$MODULES/rxjs');
    require('node:test')('collects', async () => require('node:assert').equal((await firstValueFrom(range(1e6).pipe(toArray()))).length, 1e6));" >$name.test.cjs
done
node --test --test-reporter tap a.test.cjs b.test.cjs c.test.cjs d.test.cjs >said.txt
grep -E '^# (pass|fail) ' said.txt
