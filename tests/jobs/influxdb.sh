#!/bin/sh
# InfluxDB takes and sums 100,000 points.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
export INFLUXDB_HTTP_BIND_ADDRESS=127.0.0.1:8086 INFLUXDB_REPORTING_DISABLED=true INFLUXDB_META_DIR=meta
export INFLUXDB_DATA_DIR=data INFLUXDB_DATA_WAL_DIR=wal
serve 8086 "$DEBIAN/influxdb/usr/bin/influxd" -config /dev/null
ask /query --data 'q=create database shop'
seq 100000 | awk '{ print "orders,buyer=" $1 % 977, "price=" $1, $1 }' | ask '/write?db=shop' --data-binary @-
ask '/query?db=shop' --data 'q=select sum(price) from orders'
finish
