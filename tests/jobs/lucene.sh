#!/bin/sh
# Lucene's demo indexes the JDK's sources, and searches them.
set -eu
for part in core demo analyzers-common queryparser; do
  CLASSPATH="${CLASSPATH:+$CLASSPATH:}/usr/share/java/lucene-$part-8.7.0.jar"
done
export CLASSPATH
echo 'lock AND queue' >queries
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
java $JAVA_OPTS org.apache.lucene.demo.IndexFiles -docs "$WORKLOADS/javac"
# shellcheck disable=SC2086
java $JAVA_OPTS org.apache.lucene.demo.SearchFiles -queries queries
