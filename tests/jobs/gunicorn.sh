#!/bin/sh
# Gunicorn's workers serve a page to 8 clients.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
echo 'def app(_, start): start("200 OK", []); return [repr([{"id": n} for n in range(2000)]).encode()]' >page.py
serve 8080 python3 -m gunicorn --workers 2 --bind 127.0.0.1:8080 page:app
load 500 /
finish
