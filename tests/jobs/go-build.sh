#!/bin/sh
# The newest Go builds some packages, with a compiler for each.
set -eu
export GOROOT="$WORKLOADS/go/go" GOCACHE="$PWD/cache" GOTOOLCHAIN=local
"$GOROOT/bin/go" build unicode/... container/list math
echo built
