#!/bin/sh
# Derby fills and joins a table in memory.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
{
  echo "connect 'jdbc:derby:memory:shop;create=true'; create table t (n int); insert into t values 1;"
  for bit in $(seq 0 14); do echo "insert into t select n + $((1 << bit)) from t;"; done
  echo 'select count(*) from t a, t b where a.n = 3 * b.n;'
} | java $JAVA_OPTS -cp /usr/share/java/derby.jar:/usr/share/java/derbytools.jar org.apache.derby.tools.ij
