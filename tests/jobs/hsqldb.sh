#!/bin/sh
# HSQLDB fills and groups a table in memory.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
java $JAVA_OPTS -cp /usr/share/java/hsqldb.jar:/usr/share/java/hsqldbutil.jar org.hsqldb.cmdline.SqlTool \
  --inlineRc url=jdbc:hsqldb:mem:shop,user=sa,password= --sql "
  create table t as (select n, 'name ' || mod(n, 977) name from unnest(sequence_array(1, 200000, 1)) as s(n)) with data;
  select count(*), max(total) from (select sum(n) total from t group by name);"
