%% OTP's own containers.
-module(containers).
-export([main/0]).

main() ->
    Keys = [N * 37 rem 211 || N <- lists:seq(1, 120)],
    Mixed = [a, 'é', "text", <<"bin">>, {1, [2.5 | x]}, -70000, 1 bsl 40, 1 bsl 70, -(1 bsl 100), [], [300]],
    [io:format("~w~n", [Result]) || Result <- [
        gb_trees:to_list(lists:foldl(fun(K, T) -> gb_trees:enter(K rem 50, K, T) end, gb_trees:empty(), Keys)),
        dict:to_list(dict:from_list([{K, x} || K <- Mixed ++ Keys])),
        lists:sort(sets:to_list(sets:intersection(sets:from_list(Keys), sets:from_list(lists:seq(1, 40))))),
        queue:to_list(queue:drop(lists:foldl(fun queue:in/2, queue:new(), lists:sublist(Keys, 9)))),
        array:sparse_to_orddict(lists:foldl(fun(K, A) -> array:set(K, -K, A) end, array:new(), Keys)),
        element(1, lists:mapfoldl(fun rand:uniform_s/2, rand:seed_s(exsss, 7), [10, 1000, 1 bsl 70])),
        lists:member(rand:uniform(3), [1, 2, 3]), element(2, timer:tc(fun() -> tuple_size(os:timestamp()) end)),
        calendar:gregorian_days_to_date(740000)]].
