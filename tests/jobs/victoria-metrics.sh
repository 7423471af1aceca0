#!/bin/sh
# VictoriaMetrics, which sizes its caches by the limit, takes 20,000 series.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
serve 8428 "$DEBIAN/victoria-metrics/usr/bin/victoria-metrics" -httpListenAddr 127.0.0.1:8428 -storageDataPath data
seq --format 'price{order="%g"} 1' 20000 | ask /api/v1/import/prometheus --data-binary @-
until ask /api/v1/series/count | grep '20000'; do
  ask /internal/force_flush
  sleep 0.1
done
finish
