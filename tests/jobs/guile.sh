#!/bin/sh
# Guile's optimising compiler compiles one of Guile's own modules.
set -eu
guile -c '(compile-file (%search-load-path "ice-9/getopt-long") #:output-file "out.go")'
cksum out.go
