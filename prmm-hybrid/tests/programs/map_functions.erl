%% Small and large maps. Keys that are atoms have no one order in every release.
-module(map_functions).
-export([main/0]).

main() ->
    Small = #{3 => c, 1 => a, {2} => b, 1.0 => f, "k" => #{}},
    io:format("~p~n~w~n", [Small#{3 := changed, 0 => new}, [maps:keys(Small), maps:take(1, Small), maps:find(9, Small)]]),
    io:format("~w~n", [lists:sort(maps:fold(fun(K, V, All) -> [{V, K} | All] end, [], Small))]),
    Large = lists:foldl(fun(N, Map) -> maps:update_with(N * N rem 997, fun(C) -> C + 1 end, 1, Map) end, #{}, lists:seq(1, 2000)),
    Thinned = maps:without(lists:seq(1, 900, 2), maps:filter(fun(_, Count) -> Count > 3 end, Large)),
    io:format("~w ~w~n", [map_size(Large), lists:sort(maps:to_list(Thinned))]),
    io:format("~w~n", [[maps:from_list(lists:reverse(maps:to_list(Large))) =:= Large, maps:merge(Thinned, Large) =:= Large,
                        maps:merge(#{1 => 1}, #{1 => 2, 2 => 2}), maps:from_keys([2, 1], x), maps:map(fun(K, _) -> K end, Small)]]),
    io:format("~w~n", [[match(X) || X <- [Small, #{1 => a}, #{}, 7]]]),
    io:format("~w~n", [[try Fun(X) catch error:Reason -> Reason end
                        || Fun <- [fun(M) -> M#{k := 1} end, fun(M) -> maps:get(k, M) end, fun maps:size/1], X <- [#{}, x]]]).

match(#{1 := A, 3 := C}) -> {A, C};
match(#{1 := _} = Map) when not is_map_key(2, Map) -> one;
match(Map) when map_size(Map) == 0 -> empty;
match(_) -> other.
