#!/bin/sh
# JUnit runs tests in parallel, which ECJ has compiled.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
for part in jupiter-api jupiter-engine platform-commons platform-console platform-engine platform-launcher platform-reporting; do
  CLASSPATH=${CLASSPATH:-.}:/usr/share/java/junit-$part.jar
done
export CLASSPATH="$CLASSPATH:/usr/share/java/opentest4j.jar:/usr/share/java/apiguardian-api.jar:/usr/share/java/picocli.jar"
echo 'class SortTest { @org.junit.jupiter.api.RepeatedTest(200) void sorts() { org.junit.jupiter.api.Assertions.assertEquals(
  0, new java.util.Random(1).ints(10000, 0, 9).boxed().sorted().findFirst().get()); } }' >SortTest.java
ecj -17 -proc:none -nowarn -cp "$CLASSPATH" SortTest.java
java $JAVA_OPTS org.junit.platform.console.ConsoleLauncher --select-class SortTest --details summary \
  --config junit.jupiter.execution.parallel.enabled=true --config junit.jupiter.execution.parallel.mode.default=concurrent
