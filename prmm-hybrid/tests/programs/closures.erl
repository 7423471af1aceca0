%% Funs, and the ways to call them.
-module(closures).
-export([main/0, twice/1]).

main() ->
    Adders = [fun(X) -> X + N end || N <- lists:seq(1, 50)],
    Composed = lists:foldl(fun(F, G) -> fun(X) -> F(G(X)) end end, fun(X) -> X end, Adders),
    Fib = fun Fib(N) when N < 2 -> N; Fib(N) -> Fib(N - 1) + Fib(N - 2) end,
    Self = self(),
    spawn(fun() -> receive after 0 -> Self ! {Composed, fun() -> {Adders, Fib(10)} end} end end),
    {Sent, Thunk} = receive Funs -> Funs end,
    io:format("~w~n", [[Sent(0), Sent =:= Composed, hd(Adders) == lists:last(Adders), element(2, Thunk())]]),
    [Module, Name] = lists:reverse([twice, ?MODULE]),
    io:format("~w~n", [[Module:Name(2), apply(Module, Name, [3]), apply(Fib, [15]), (fun Module:Name/1)(4),
                        lists:map(fun erlang:abs/1, [-1]), apply(erlang, apply, [Fib, [7]]), fun Module:Name/1,
                        is_function(Fib, 1), is_function(Fib, 2), erlang:fun_info(Fib, arity)]]).

twice(X) -> 2 * X.
