#!/bin/sh
# webpack bundles and minifies a part of RxJS.
set -eu
webpack --mode production --stats errors-warnings --entry "$MODULES/rxjs/dist/esm/ajax/index.js" --output-library-type commonjs2
cksum dist/main.js
