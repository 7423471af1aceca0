#!/bin/sh
# Mono's C# compiler, which itself runs on Mono, compiles 300 copies of a program.
set -eu
source=$(cat "$JOBS/../workloads/Store.cs")
for copy in $(seq 300); do
  printf 'namespace Copy%s {\n%s\n}\n' "$copy" "$source"
done >Copies.cs
mcs -target:library -optimize Copies.cs
wc --bytes Copies.dll
