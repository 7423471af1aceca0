#!/bin/bash
# For each line `time`, runs its arguments and answers with the microseconds that they took.
set -eu
while read -r _; do
  start=$EPOCHREALTIME
  "$@"
  end=$EPOCHREALTIME
  echo "time $((${end//[.,]/} - ${start//[.,]/}))"
done
