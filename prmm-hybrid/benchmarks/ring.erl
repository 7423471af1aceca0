%% Tokens go round 100,000 processes, each of which keeps the last that it saw.
-module(ring).
-export([main/0]).

-define(PROCESSES, 100000).
-define(TOKENS, 4).
-define(LAPS, 25).

-spec main() -> ok.
main() ->
    Add = fun(_, Next) -> spawn(fun() -> relay(Next, {token, 0, 0}) end) end,
    First = lists:foldl(Add, self(), lists:seq(1, ?PROCESSES)),
    [First ! {token, 0, N} || N <- lists:seq(1, ?TOKENS)],
    io:format("~w~n", [laps(First, ?TOKENS * ?LAPS, 0)]).

-spec laps(pid(), non_neg_integer(), integer()) -> integer().
laps(_, 0, Total) -> Total;
laps(First, Left, Total) ->
    receive {token, Hops, Sum} = Token -> First ! Token, laps(First, Left - 1, Total + Hops + Sum) end.

-spec relay(pid(), {token, integer(), integer()}) -> no_return().
relay(Next, {token, _, Last}) ->
    receive {token, Hops, Sum} = Token -> Next ! {token, Hops + 1, (Sum + Last) rem 1009}, relay(Next, Token) end.
