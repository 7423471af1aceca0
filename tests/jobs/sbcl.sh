#!/bin/sh
# SBCL, whose collector prmm does not know, compiles CL-PPCRE.
set -eu
sbcl --noinform --non-interactive --eval '(require :asdf)' \
  --eval '(let ((*standard-output* (make-broadcast-stream))) (asdf:load-system :cl-ppcre))' \
  --eval '(print (cl-ppcre:split "a+" "banana"))' 2>/dev/null
