#!/bin/sh
# ECL loads CL-PPCRE from its sources through ASDF, and counts the words of a licence with it.
exec ecl --norc --eval '(setf *load-verbose* nil)' --eval '(require :asdf)' \
  --eval '(asdf:operate (quote asdf:load-source-op) :cl-ppcre)' \
  --eval '(print (length (cl-ppcre:split "\\W+" (uiop:read-file-string "/usr/share/common-licenses/GPL-3"))))' \
  --eval '(ext:quit)'
