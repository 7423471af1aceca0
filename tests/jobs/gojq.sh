#!/bin/sh
set -eu
"$DEBIAN/gojq/usr/bin/gojq" -n '[range(150000) | {id: ., name: "n\(. % 977)"}] | group_by(.name) | map(length) | add'
cd "$JOBS/../../packaging/monitoring"
exec "$DEBIAN/prometheus/usr/bin/promtool" test rules rules-test.yml
