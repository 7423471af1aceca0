%% The order of terms, and the two equalities.
-module(ordering).
-export([main/0]).

main() ->
    Terms = [2, 1.0, 1, 1 bsl 70, -1.0e30, 9007199254740993, 9007199254740992.0, b, 'B', ab, {}, {1}, {1.0}, {0, 0}, [],
             [1 | 2], [1], "ab", <<>>, <<1>>, <<0, 9>>, #{}, #{a => 1}, #{a => 1.0}, #{1 => x}, #{1.0 => x},
             fun lists:sort/1],
    io:format("~w~n", [lists:sort(Terms)]),
    io:format("~w~n", [lists:usort(Terms)]),
    [io:format("~s~n", [[if A =:= B -> $#; A == B -> $=; A < B -> $<; true -> $> end || B <- Terms]]) || A <- Terms],
    Deep = fun(Leaf) -> lists:foldl(fun(N, Inner) -> {[Inner], N} end, Leaf, lists:seq(1, 3000)) end,
    io:format("~w~n", [[Deep(a) =:= Deep(a), Deep(a) < Deep(b), make_ref() < self(), max(1, 1.0), min(1.0, 1)]]).
