#!/bin/sh
# Scala compiles and runs a script, with the heap that its launcher sets.
set -eu
JAVA_OPTS='' scala -nc -e 'println((1 to 100000).groupBy(_ % 97).size)'
