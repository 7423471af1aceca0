# shellcheck shell=sh
# For the jobs that have a server.

# serve PORT COMMAND...: starts it, with its output in server.log, and waits until it listens.
serve() {
  port=$1
  shift
  "$@" >server.log 2>&1 &
  server=$!
  until ss --no-header --listening --tcp "sport = $port" | grep -q .; do
    kill -0 "$server" || { cat server.log; exit 1; }
    sleep 0.1
  done
}

# load REQUESTS PATH: asks for it from 8 clients.
load() {
  ab -q -s 600 -n "$1" -c 8 "http://127.0.0.1:$port$2" >load.txt
  grep -E '^(Complete requests|Failed requests|HTML transferred)' load.txt
  if grep Non-2xx load.txt; then exit 1; fi
}

# ask PATH CURL_OPTION...
ask() {
  path=$1
  shift
  curl --silent --show-error --fail --retry 20 --retry-delay 1 "$@" "http://127.0.0.1:$port$path"
}

finish() {
  kill "$server"
  wait "$server" || echo "the server ended with $?"
}
