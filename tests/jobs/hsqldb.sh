#!/bin/sh
# HSQLDB fills and groups a table in memory. H2's tool runs the script, as Debian leaves out HSQLDB's.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
cat >shop.sql <<END
create table t as (select n, 'name ' || mod(n, 977) name from unnest(sequence_array(1, 100000, 1)) as s(n)) with data;
select count(*), max(total) from (select sum(n) total from t group by name);
END
exec java $JAVA_OPTS -cp /usr/share/java/hsqldb.jar:/usr/share/java/h2.jar org.h2.tools.RunScript \
  -driver org.hsqldb.jdbc.JDBCDriver -url jdbc:hsqldb:mem:shop -user sa -script shop.sql -showResults
