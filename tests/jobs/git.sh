#!/bin/sh
# Git commits and packs Python's library.
set -eu
git init --quiet --bare store
export GIT_DIR=store
git --work-tree /usr/lib/python3.11 add '*.py'
git -c user.name=none -c user.email=none --work-tree /usr/lib/python3.11 commit --quiet --message all
git gc --quiet
git rev-parse 'HEAD^{tree}'
