#!/bin/sh
# Redis takes 100,000 keys, and saves them in a forked child.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
ln -s /usr/bin/redis-check-rdb redis-server
serve 6379 ./redis-server --bind 127.0.0.1 --save ''
seq --format 'set key%0200g value' 100000 | redis-cli --pipe
redis-cli bgsave
until [ -e dump.rdb ]; do sleep 0.1; done
redis-cli dbsize
finish
