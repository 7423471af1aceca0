#!/bin/sh
# CMake and Ninja build and test an example of zlib's.
set -eu
cat >CMakeLists.txt <<END
cmake_minimum_required(VERSION 3.25)
project(examples C)
enable_testing()
add_executable(enough $DEBIAN/zlib1g-dev/usr/share/doc/zlib1g-dev/examples/enough.c)
add_test(enough enough 100)
END
cmake -G Ninja -B build --log-level ERROR
ninja -C build
ctest --test-dir build --quiet
