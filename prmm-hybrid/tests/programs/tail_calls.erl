%% Loops that would fill the stack if a call were kept, and recursion that does.
-module(tail_calls).
-export([main/0, named/2]).

main() ->
    io:format("~w~n", [[even(30001), by_fun(fun by_fun/2, 20000), named(?MODULE, 20000), applied(20000)]]),
    Long = build(20000),
    io:format("~w~n", [[length(Long), total(Long)]]).

even(0) -> true;
even(N) -> odd(N - 1).

odd(0) -> false;
odd(N) -> even(N - 1).

by_fun(_, 0) -> done;
by_fun(Fun, N) -> Fun(Fun, N - 1).

named(_, 0) -> done;
named(Module, N) -> Module:named(Module, N - 1).

applied(0) -> done;
applied(N) -> apply(fun applied/1, lists:reverse([N - 1])).

build(0) -> [];
build(N) -> [{N} | build(N - 1)].

total([]) -> 0;
total([{N} | Rest]) -> N + total(Rest).
