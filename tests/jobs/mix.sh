#!/bin/sh
# Mix makes a project, and compiles and tests it.
set -eu
mix new shop --sup
cd shop
mix test --seed 0
