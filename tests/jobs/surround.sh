#!/bin/sh
# surround.sh KIND COMMAND...: runs a job's command in the surroundings that docs/compare.md describes.
# shellcheck disable=SC2016 # The inner shells expand these.
set -eu
kind=$1
shift
case $kind in
pid1) exec unshare --pid --fork --kill-child --mount-proc "$@" ;;
systemd) exec python3 "$JOBS/confine.py" systemd "$@" ;;
docker) exec python3 "$JOBS/confine.py" docker "$@" ;;
user)
  chown --recursive --no-dereference nobody .
  exec unshare --mount sh -ec '
    mount --bind "$HOME" "$HOME"
    mkdir -m 1777 .tmp
    mount --bind "$HOME/.tmp" /tmp
    mount -o remount,bind,ro /
    cd "$HOME"
    exec setpriv --reuid nobody --regid nogroup --clear-groups --no-new-privs "$@"' sh "$@"
  ;;
three)
  # Each has its own ports, and its own copy of the folder at the same path.
  copies=$HOME.copies
  rm -rf "$copies"
  mkdir "$copies"
  for copy in 1 2 3; do
    cp -a . "$copies/$copy"
    unshare --mount --net sh -ec 'ip link set lo up; mount --bind "$0" "$HOME"; cd "$HOME"; exec "$@"' \
      "$copies/$copy" "$@" >"$copies/$copy.out" 2>"$copies/$copy.err" &
    pids="${pids-} $!"
  done
  status=0
  for pid in $pids; do wait "$pid" || status=$?; done
  cat "$copies"/*.out
  cat "$copies"/*.err >&2
  exit "$status"
  ;;
esac
