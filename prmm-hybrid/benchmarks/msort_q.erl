%% Merge sort with a process for each half, which is given the whole list and where its half is.
-module(msort_q).
-export([main/0]).

%% 8,192 items make the paper's 16,383 processes.
-define(ITEMS, 8192).
-define(ROUNDS, 20).

-spec main() -> ok.
main() -> io:format("~w~n", [[round_of(Round) || Round <- lists:seq(1, ?ROUNDS)]]).

-spec round_of(integer()) -> integer().
round_of(Round) ->
    List = [N * Round * 7919 rem 100003 || N <- lists:seq(1, ?ITEMS)],
    Sorted = result(start(List, ?ITEMS)),
    lists:foldl(fun(N, Sum) -> (Sum * 31 + N) rem 1000003 end, 0, Sorted).

-spec start([integer()], pos_integer()) -> pid().
start(List, Count) ->
    Child = spawn(fun() -> receive {Parent, Items, N} -> Parent ! {self(), sort(Items, N)} end end),
    Child ! {self(), List, Count},
    Child.

-spec result(pid()) -> [integer()].
result(Child) -> receive {Child, Sorted} -> Sorted end.

%% Sorts the first Count items.
-spec sort([integer()], pos_integer()) -> [integer()].
sort([N | _], 1) -> [N];
sort(List, Count) ->
    Half = Count div 2,
    {Left, Right} = {start(List, Half), start(lists:nthtail(Half, List), Count - Half)},
    merge(result(Left), result(Right)).

-spec merge([integer()], [integer()]) -> [integer()].
merge([A | As], [B | _] = Bs) when A =< B -> [A | merge(As, Bs)];
merge([_ | _] = As, [B | Bs]) -> [B | merge(As, Bs)];
merge(As, Bs) -> As ++ Bs.
