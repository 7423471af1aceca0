#!/bin/sh
set -eu
export GOROOT="$WORKLOADS/go/go" GOCACHE="$PWD/cache" GOTOOLCHAIN=local
"$GOROOT/bin/gofmt" "$GOROOT/src/cmd/compile/internal/ssa/rewriteAMD64.go" "$GOROOT/src/go/types" | cksum
"$GOROOT/bin/go" list -deps net/http | cksum
