#!/bin/sh
# A start script's habits: it starts each runtime, captures both streams, and goes by what it got.
set -eu
show() {
  said=$("$@" 2>&1) && status=0 || status=$?
  printf '%s ended with %s: %s\n' "$1" "$status" "$said"
}
show java -version
show java -Xmx32m -cp /usr/share/java/h2.jar org.h2.tools.RunScript -help
show java NoSuchClass
show node --eval 'console.error(6 * 7); process.exit(3)'
show erl -noshell -eval 'io:format("~p", [lists:sum(lists:seq(1, 100000))]), halt(4).'
show guile -c '(display (length (iota 100000)))'
show mcs --version
show sh -c 'ulimit -n 64; seq 100000 | sort --reverse | cksum'
