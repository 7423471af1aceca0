#!/bin/sh
# javac compiles the JDK's locks.
set -eu
sources="$WORKLOADS/javac/java.base"
javac ${JAVA_OPTS:+"-J$JAVA_OPTS"} --patch-module "java.base=$sources" -implicit:none -d classes "$sources"/java/util/concurrent/locks/*.java
cat classes/java/util/concurrent/locks/* | cksum
