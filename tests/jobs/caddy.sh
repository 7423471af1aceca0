#!/bin/sh
# Caddy serves a file to 8 clients.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
seq 5000 >page.txt
serve 8080 "$DEBIAN/caddy/usr/bin/caddy" file-server --listen 127.0.0.1:8080
load 3000 /page.txt
finish
