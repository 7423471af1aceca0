#!/bin/sh
# ZooKeeper takes 2,000 nodes from its own client.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
export CLASSPATH=/usr/share/java/zookeeper.jar:/usr/share/java/slf4j-nop.jar
printf '%s\n' dataDir=data clientPort=2181 clientPortAddress=127.0.0.1 forceSync=no admin.enableServer=false >zoo.cfg
serve 2181 java $JAVA_OPTS org.apache.zookeeper.server.ZooKeeperServerMain zoo.cfg
{ seq --format 'create /n%g value' 2000; echo 'getAllChildrenNumber /'; echo quit; } |
  java $JAVA_OPTS org.apache.zookeeper.ZooKeeperMain -waitforconnection -server 127.0.0.1 >said.txt 2>&1
grep -Ex '[0-9]+' said.txt
finish
