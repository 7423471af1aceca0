%% Workers build lists in several steps, and send the last to a parent that keeps them for a round.
-module(worker).
-export([main/0]).

-define(ROUNDS, 4).
-define(WORKERS, 400).
-define(ITEMS, 5000).

-spec main() -> ok.
main() -> io:format("~w~n", [[round_of(Round) || Round <- lists:seq(1, ?ROUNDS)]]).

-spec round_of(integer()) -> integer().
round_of(Round) ->
    Parent = self(),
    Workers = [spawn(fun() -> Parent ! {self(), build(N * Round)} end) || N <- lists:seq(1, ?WORKERS)],
    Results = [receive {Worker, Result} -> Result end || Worker <- Workers],
    lists:sum([total(Result, 0) || Result <- Results]).

-spec build(integer()) -> [{integer(), integer()}].
build(Seed) ->
    Pairs = [{N, N * Seed rem 1009} || N <- lists:seq(1, ?ITEMS)],
    Triples = [{B, A, A + B} || {A, B} <- Pairs],
    [{C - A, B} || {A, B, C} <- Triples].

-spec total([{integer(), integer()}], integer()) -> integer().
total([{A, B} | Rest], Sum) -> total(Rest, Sum + A + B);
total([], Sum) -> Sum.
