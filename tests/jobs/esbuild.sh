#!/bin/sh
# esbuild minifies TypeScript's compiler.
set -eu
"$DEBIAN/esbuild/usr/bin/esbuild" --minify --log-level=error --outfile=out.js "$MODULES/typescript/lib/typescript.js"
cksum out.js
