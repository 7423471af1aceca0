#!/bin/sh
# Tomcat serves one of its own examples to ApacheBench: a page that it must first compile, and a session for each request.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
export CATALINA_HOME=/usr/share/tomcat10 CATALINA_BASE="$PWD"
mkdir conf logs temp webapps
cp "$DEBIAN"/tomcat10/usr/share/tomcat10/etc/web.xml "$DEBIAN"/tomcat10/usr/share/tomcat10/etc/catalina.properties "$JOBS"/tomcat/* conf
examples="$DEBIAN/tomcat10-examples/usr/share/tomcat10-examples/examples"
mkdir -p webapps/ROOT/WEB-INF
cp "$examples/jsp/jsp2/el/basic-arithmetic.jsp" webapps/ROOT/index.jsp

serve 8080 "$CATALINA_HOME/bin/catalina.sh" run
load 1000 /index.jsp
finish
cat server.log
