#!/bin/sh
# NATS passes 20,000 messages to a subscriber.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
serve 4222 "$DEBIAN/nats-server/usr/sbin/nats-server" --addr 127.0.0.1
{
  printf 'CONNECT {"verbose": false}\r\nSUB orders 1\r\n'
  seq --format 'PUB orders 1000@%01000g' 20000 | tr @ '\n' | sed 's/$/\r/'
  printf 'PING\r\n'
} >sent.txt
nc 127.0.0.1 4222 <sent.txt | { sed '/^PONG/q' | grep -c '^MSG'; kill "$server"; }
wait "$server" || echo "the server ended with $?"
