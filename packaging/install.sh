#!/bin/sh
# Installs this folder under a prefix: ./install.sh [PREFIX], by default /usr/local.
set -eu
mkdir -p "${1:-/usr/local}"
prefix=$(cd "${1:-/usr/local}" && pwd)
cd "$(dirname "$0")"
# A program that is running keeps its old file.
cp -R --remove-destination bin include lib share "$prefix"
sed -i "s|^ExecStart=/usr/|ExecStart=$prefix/|" "$prefix/lib/systemd/system/prmm.service"
echo "Installed under $prefix. To start the agent: systemctl enable --now $prefix/lib/systemd/system/prmm.service"
