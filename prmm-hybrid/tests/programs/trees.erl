%% Trees that processes build, take apart and pass on, so that they share their parts.
-module(trees).
-export([main/0]).

main() ->
    Self = self(),
    Last = lists:foldl(fun(N, Next) -> spawn(fun() -> graft(N, Next, leaf) end) end, Self, lists:seq(1, 12)),
    io:format("~w~n", [[begin Last ! tree(5, Round), receive Tree -> weigh(Tree) end end || Round <- lists:seq(1, 40)]]),
    io:format("~w~n", [parallel(7)]),
    Shared = lists:foldl(fun(_, Half) -> {Half, Half} end, leaf, lists:seq(1, 200)),
    put(shared, Shared),
    [Self ! {wrapped, get(shared)} || get(never) == true],
    io:format("~w~n", [tuple_size(Shared)]).

tree(0, _) -> leaf;
tree(Depth, N) -> {tree(Depth - 1, N + 1), N * 1.5, tree(Depth - 1, 2 * N)}.

graft(N, Next, Kept) ->
    receive
        {Left, Value, _} when N rem 3 == 0 -> Next ! {Kept, Value, Left}, graft(N, Next, tree(2, N));
        {Left, Value, Right} -> Next ! {Right, Value + N, {Left, 1 bsl 70, tree(1, N)}}, graft(N, Next, Left)
    end.

weigh(leaf) -> 1;
weigh({Left, Value, Right}) -> (3 * weigh(Left) + round(Value) + weigh(Right)) rem 1000003.

parallel(0) -> [x];
parallel(N) ->
    Self = self(),
    Children = [spawn(fun() -> Self ! {self(), parallel(N - 1)} end) || _ <- [1, 2]],
    [N | lists:append([receive {Child, Result} -> Result end || Child <- Children])].
