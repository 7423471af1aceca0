%% The process dictionary, which holds terms across collections.
-module(dictionary).
-export([main/0]).

main() ->
    io:format("~w~n", [[paths(14, 14), length([Key || {{_, _} = Key, _} <- get()]), put(k, 1), put(k, 2), erase(k), get(k)]]),
    Self = self(),
    [begin Self ! lists:seq(N, N + 5), receive List -> put(N rem 7, List) end end || N <- lists:seq(1, 300)],
    io:format("~w~n", [[get(N) || N <- lists:seq(0, 6)]]).

paths(A, B) when A == 0; B == 0 -> 1;
paths(A, B) ->
    case get({A, B}) of
        undefined -> Count = paths(A - 1, B) + paths(A, B - 1), put({A, B}, Count), Count;
        Count -> Count
    end.
