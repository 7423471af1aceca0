#!/bin/sh
# rebar3 makes, compiles and tests a project.
set -eu
rebar3 new lib shop >/dev/null
cd shop
cat >src/shop.erl <<END
-module(shop).
-include_lib("eunit/include/eunit.hrl").
sorts_test_() -> {timeout, 600, ?_assertEqual(1, hd(lists:sort(lists:seq(1000000, 1, -1))))}.
END
rebar3 eunit
