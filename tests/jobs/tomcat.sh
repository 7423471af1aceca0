#!/bin/sh
# Tomcat serves one of its own examples to ApacheBench: a page that it must first compile, and a session for each request.
set -eu
export CATALINA_HOME=/usr/share/tomcat10 CATALINA_BASE="$PWD"
mkdir conf logs temp webapps
cp "$DEBIAN"/tomcat10/usr/share/tomcat10/etc/web.xml "$DEBIAN"/tomcat10/usr/share/tomcat10/etc/catalina.properties "$JOBS"/tomcat/* conf
examples="$DEBIAN/tomcat10-examples/usr/share/tomcat10-examples/examples"
mkdir -p webapps/ROOT/WEB-INF
cp "$examples/jsp/jsp2/el/basic-arithmetic.jsp" webapps/ROOT/index.jsp

"$CATALINA_HOME/bin/catalina.sh" run &
server=$!
until ss --no-header --listening --tcp 'sport = 8080' | grep -q .; do
  kill -0 "$server"
  sleep 0.1
done
ab -q -s 600 -n 1000 -c 8 http://127.0.0.1:8080/index.jsp >load.txt
grep -E '^(Complete requests|Failed requests|Non-2xx responses|HTML transferred)' load.txt
kill "$server"
wait "$server" || echo "Tomcat ended with $?"
! grep -q Non-2xx load.txt
