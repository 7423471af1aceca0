#!/bin/sh
# Jetty serves a file to 8 clients.
# shellcheck disable=SC2086 # JAVA_OPTS is a list of words.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
for part in http io server util xml; do CLASSPATH=${CLASSPATH:+$CLASSPATH:}/usr/share/java/jetty9-$part.jar; done
export CLASSPATH="$CLASSPATH:/usr/share/java/servlet-api.jar"
seq 5000 >page.txt
serve 8080 java $JAVA_OPTS org.eclipse.jetty.xml.XmlConfiguration "$JOBS/jetty.xml"
load 2000 /page.txt
finish
