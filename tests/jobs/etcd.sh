#!/bin/sh
# etcd stores 500 versions of a key.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
serve 2379 "$DEBIAN/etcd-server/usr/bin/etcd" --data-dir data --listen-client-urls http://127.0.0.1:2379 \
  --advertise-client-urls http://127.0.0.1:2379 --listen-peer-urls http://127.0.0.1:2380 --election-timeout 500
printf '{"key": "a2V5", "value": "%s"}' "$(seq 2000 | base64 --wrap 0)" >put.json
ask /v3/kv/put --data @put.json >/dev/null
ab -q -l -n 500 -c 8 -p put.json http://127.0.0.1:2379/v3/kv/put | grep -E '^(Complete|Failed) requests'
ask /v3/kv/range --data '{"key": "a2V5"}' | grep -o '"version":"[0-9]*"'
finish
