#!/bin/sh
# PostgreSQL makes a cluster, and joins a table in parallel.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
if [ "$(id -u)" = 0 ]; then
  chown nobody .
  exec setpriv --reuid nobody --regid nogroup --clear-groups "$0"
fi
programs=$DEBIAN/postgresql-15/usr/lib/postgresql/15/bin
"$programs/initdb" --no-sync --auth trust data >/dev/null
serve 5432 "$programs/postgres" -D data -h 127.0.0.1 -k '' -c jit=off -c fsync=off
until pg_isready --quiet --host 127.0.0.1; do sleep 0.1; done
psql --host 127.0.0.1 postgres --command 'create table t as select n, md5(n::text) from generate_series(1, 200000) n' \
  --command 'select count(*) from t a join t b using (md5)'
finish
