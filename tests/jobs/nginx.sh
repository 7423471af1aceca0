#!/bin/sh
# nginx's workers serve a file to 8 clients.
set -eu
# shellcheck source=tests/jobs/serve.sh
. "$JOBS/serve.sh"
seq 5000 >page.txt
paths=$(printf '%s_temp_path .; ' client_body fastcgi proxy scgi uwsgi)
echo "daemon off; worker_processes auto; pid pid; events {} http { access_log off; $paths server { listen 127.0.0.1:8080; root .; } }" >nginx.conf
serve 8080 "$DEBIAN/nginx/usr/sbin/nginx" -p "$PWD" -c nginx.conf -e stderr
load 5000 /page.txt
finish
