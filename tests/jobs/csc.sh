#!/bin/sh
set -eu
export DOTNET_SYSTEM_GLOBALIZATION_INVARIANT=1
home=$WORKLOADS/releases/dotnet8/bin
seq 15000 | sed 's/.*/class C& { public int F(int x) { return x % 7 == 0 ? x + & : new C1().F(x - 1); } }/' >many.cs
"$home/dotnet" "$home"/sdk/*/Roslyn/bincore/csc.dll -nologo -deterministic -target:library \
  -r:"$(echo "$home"/packs/Microsoft.NETCore.App.Ref/*/ref/net8.0/System.Runtime.dll)" many.cs
cksum many.dll
