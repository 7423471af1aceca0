%% Integers on both sides of a word.
-module(integers).
-export([main/0]).

main() ->
    Edges = [0, 1, -1, 7, -7, 1 bsl 30, (1 bsl 59) - 1, 1 bsl 59, (1 bsl 60) - 1, 1 bsl 60, -(1 bsl 60),
             -(1 bsl 60) - 1, 1 bsl 63, -(1 bsl 64), 12345678901234567890123456789],
    [io:format("~s ~w~n", [Op, [attempt(Op, [A, B]) || A <- Edges, B <- Edges]])
     || Op <- ['+', '-', '*', 'div', 'rem', 'band', 'bor', 'bxor', '<', '=:=']],
    [io:format("~w~n", [[attempt(Op, [A, B]) || A <- Edges, B <- [0, 1, -3, 59, 64, -200]]]) || Op <- ['bsl', 'bsr']],
    [io:format("~w~n", [[attempt(Op, [A]) || A <- [x | Edges]]]) || Op <- ['-', 'bnot', abs, float, round]],
    Factorial = lists:foldl(fun(N, Product) -> N * Product end, 1, lists:seq(1, 200)),
    io:format("~w~n~.16B ~.2b~n", [Factorial, Factorial, -5]),
    io:format("~w~n", [[attempt(list_to_integer, [Text]) || Text <- ["12", "-0", "+5", "", "-", "1_0", "1.0", " 1"]]]),
    io:format("~w ~s~n", [binary_to_integer(<<"-zZ">>, 36), integer_to_binary(Factorial div 3, 7)]).

attempt(Op, Args) -> try apply(erlang, Op, Args) catch error:Reason -> Reason end.
