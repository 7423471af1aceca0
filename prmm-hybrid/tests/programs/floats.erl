%% Floats, their arithmetic and their text.
-module(floats).
-export([main/0]).

main() ->
    Values = [0.0, 1.0, -1.5, 0.1, 100.0, 1000.0, 123456.789, 1.0e15, 9007199254740992.0, 1.0e22, 0.001, 0.0001,
              1.5e-7, 2.5, 1 / 3, 1.7976931348623157e308, 5.0e-324],
    [io:format("~w ~s ~.3e ~g ~w~n", [X, float_to_list(X), X, X, [round(X), trunc(X), floor(X), ceil(X)]]) || X <- Values],
    [io:format("~.2f ~s ~s~n", [X, float_to_list(X, [{decimals, 4}, compact]), float_to_binary(X, [{decimals, 0}])])
     || X <- Values, X < 1.0e10],
    io:format("~w~n", [[attempt(fun() -> X * Y + X / Y end) || X <- [2, 1.0e308, a, 1 bsl 2000], Y <- [0, 0.5, 4]]]),
    io:format("~w~n", [[attempt(fun() -> math:F(X) end) || F <- [sqrt, log, sin, exp, acos], X <- [-1, 0, 2.0, x]]]),
    io:format("~w~n", [[attempt(fun() -> list_to_float(T) end) || T <- ["1.5", "-2.0e3", "1", "1.", ".5", "1.0e999"]]]),
    io:format("~w ~w~n", [math:pow(2, 0.5), math:pi()]),
    io:format("~w~n", [mandelbrot(-0.74, 0.18, 0.0, 0.0, 0)]).

attempt(Fun) -> try Fun() catch error:Reason -> Reason end.

mandelbrot(_, _, X, Y, N) when X * X + Y * Y > 4.0; N == 500 -> {N, X, -Y};
mandelbrot(A, B, X, Y, N) when is_float(X), is_float(Y) -> mandelbrot(A, B, X * X - Y * Y + A, 2 * X * Y + B, N + 1).
