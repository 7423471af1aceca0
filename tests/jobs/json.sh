#!/bin/sh
set -eu
seq 150000 | sed 's/.*/{"name": "n&", "id": &, "tags": [&, "a"]},/; 1s/^/[/; $s/,$/]/' >records.json
python3 -m json.tool --sort-keys records.json | cksum
cp -r /usr/lib/python3.11/email .
python3 -m compileall -q -f -j 2 email
