%% Each way to raise an exception, and to catch one.
-module(exceptions).
-export([main/0]).

main() ->
    [One, Atom, Pair] = lists:reverse([{1, 2}, nowhere, 1]),
    Faults = [fun() -> throw(Pair) end, fun() -> exit(Pair) end, fun() -> error(Pair, []) end, fun() -> {_} = Pair end,
              fun() -> case One of 2 -> no end end, fun() -> if One > 1 -> no end end, fun() -> only(Atom) end,
              fun() -> One + Atom end, fun() -> Atom:f() end, fun() -> lists:Atom(1) end, fun() -> One() end,
              fun() -> element(3, Pair) end, fun() -> try only(One) of 2 -> no catch _:_ -> no end end,
              fun() -> [X || X <- Atom] end, fun() -> One andalso true end, fun() -> Atom ! One end,
              fun() -> receive after Atom -> no end end, fun() -> erlang:raise(throw, One, []) end, fun() -> deep(500) end],
    [io:format("~w~n", [try Fault() catch Class:Reason -> {Class, Reason} end]) || Fault <- Faults],
    io:format("~w~n", [[case catch Fault() of {'EXIT', {Reason, [_ | _]}} -> Reason; Other -> Other end || Fault <- Faults]]),
    try apply(fun only/1, tuple_to_list(Pair)) catch error:{badarity, {_, Args}} -> io:format("~w~n", [Args]) end,
    try only(Atom) catch error:_:Trace -> io:format("~w~n", [[element(I, hd(Trace)) || I <- [1, 2]]]) end,
    io:format("~w~n", [try layers(3) catch Class:Reason -> {Class, Reason} end]).

only(1) -> 1.

deep(0) -> throw(bottom);
deep(N) -> [N | deep(N - 1)].

layers(0) -> exit([innermost]);
layers(N) ->
    try layers(N - 1)
    catch throw:_ -> wrong; exit:Reason:Trace when N == 2 -> erlang:raise(error, [N | Reason], Trace)
    after io:format("leaving ~w~n", [N])
    end.
