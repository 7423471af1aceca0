%% OTP's own lists module.
-module(list_functions).
-export([main/0]).

main() ->
    Numbers = [N * 7919 rem 101 || N <- lists:seq(1, 150)],
    Pairs = lists:zip(Numbers, lists:reverse(Numbers)),
    [io:format("~w~n", [Result]) || Result <- [
        lists:sort(Numbers), lists:usort(Numbers), lists:keysort(2, Pairs), lists:partition(fun(N) -> N < 9 end, Numbers),
        lists:flatten([[N, [[-N]]] || N <- lists:sublist(Numbers, 9)]), Numbers -- lists:seq(1, 90), [1, 1.0, 1] -- [1.0, 1],
        lists:keyfind(41.0, 1, Pairs), lists:keytake(5, 2, lists:nthtail(120, Pairs)), lists:member(41.0, Numbers),
        lists:mapfoldl(fun(N, Sum) -> {Sum, Sum + N} end, 0, Numbers), lists:merge([[1, 5], [2], [0, 9]]),
        [{A, B, C} || A <- lists:seq(1, 20), B <- lists:seq(A, 20), C <- lists:seq(B, 20), A * A + B * B == C * C],
        lists:join(x, [a, b, c]), [a] ++ b, proplists:get_value(41, Pairs), lists:enumerate("ab")]].
