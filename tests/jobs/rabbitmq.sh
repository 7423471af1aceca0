#!/bin/sh
# RabbitMQ starts, queues 1,000 messages, hands some out, and stops.
set -eu
export ERL_EPMD_ADDRESS=127.0.0.1 ERL_FLAGS="${ERL_FLAGS-} -kernel inet_dist_use_interface {127,0,0,1}"
export RABBITMQ_NODENAME=rabbit@localhost RABBITMQ_NODE_IP_ADDRESS=127.0.0.1
export RABBITMQ_MNESIA_BASE="$PWD/data" RABBITMQ_LOG_BASE="$PWD/logs" RABBITMQ_CONFIG_FILE="$PWD/rabbitmq"
export RABBITMQ_CONF_ENV_FILE="$PWD/none" RABBITMQ_ENABLED_PLUGINS_FILE="$PWD/plugins"

: >said.txt
epmd &
names=$!
home=$(echo "$DEBIAN"/rabbitmq-server/usr/lib/rabbitmq/lib/rabbitmq_server-*)
"$home/sbin/rabbitmq-server" >said.txt &
server=$!
# Whenever this ends, it shows what the server said.
trap 'cat said.txt' EXIT
until grep -q 'completed with' said.txt; do
  kill -0 "$server"
  sleep 0.1
done
amqp-declare-queue --server 127.0.0.1 --queue orders
seq --format %01000g 1000 | amqp-publish --server 127.0.0.1 --routing-key orders --line-buffered
amqp-consume --server 127.0.0.1 --queue orders --count 5 cat | cksum
kill "$server"
wait "$server"
kill "$names"
