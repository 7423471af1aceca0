#!/bin/sh
# Puma's workers serve a page to 8 clients.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
echo 'run ->(_) { [200, {}, [(1..1000).map { { id: _1 } }.inspect]] }' >config.ru
serve 8080 puma --workers 2 --bind tcp://127.0.0.1:8080
load 500 /
finish
