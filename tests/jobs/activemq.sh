#!/bin/sh
# ActiveMQ's broker queues and delivers 2,000 messages.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
export CLASSPATH='/usr/share/java/slf4j-nop.jar:/usr/share/java/geronimo-j2ee-management-1.1-spec.jar:/usr/share/java/geronimo-jms_1.1_spec.jar:/usr/share/java/hawtbuf.jar:/usr/share/java/slf4j-api.jar'
for part in broker client console openwire-legacy; do CLASSPATH=$CLASSPATH:/usr/share/java/activemq-$part.jar; done
activemq="java $JAVA_OPTS org.apache.activemq.console.command.ShellCommand"
serve 61616 $activemq start 'broker:(tcp://127.0.0.1:61616)?persistent=false&useJmx=false'
$activemq producer --brokerUrl tcp://127.0.0.1:61616 --messageCount 2000 --messageSize 10000 --persistent false
$activemq consumer --brokerUrl tcp://127.0.0.1:61616 --messageCount 2000
finish
