%% The store workload for Erlang; see README.md. Each list lives in a process. A request leaves
%% garbage and a large binary in the process that served it, which then waits, as servers' do.
-module(store).
-export([main/0]).

-define(PROCESSES_A_MIB, 40).

main() ->
    io:format("ready~n"),
    serve({}, 1).

serve(Store, Seed) ->
    case io:fread("", "work ~d ~d") of
        {ok, [Live, Units]} ->
            Resized = resize(tuple_to_list(Store), Live * ?PROCESSES_A_MIB),
            {Checksum, Pause, Next} = work(Resized, Units * 10, {0, 0, Seed}),
            io:format("work ~b ~b~n", [Checksum, Pause]),
            serve(Resized, Next);
        _ ->
            halt()
    end.

resize(Pids, Size) when length(Pids) >= Size ->
    {Kept, Dropped} = lists:split(Size, Pids),
    [exit(Pid, kill) || Pid <- Dropped],
    list_to_tuple(Kept);
resize(Pids, Size) ->
    New = [spawn(fun() -> hold(lists:seq(N, N + 1000)) end) || N <- lists:seq(length(Pids), Size - 1)],
    list_to_tuple(Pids ++ New).

hold(List) ->
    receive
        From ->
            Page = binary:copy(term_to_binary(List), 16),
            Sum = lists:sum([A + B || {A, B} <- lists:zip(List, lists:reverse(List))]),
            From ! Sum + byte_size(Page),
            hold(lists:seq(Sum rem 1000, Sum rem 1000 + 1000))
    end.

work(_, 0, Result) ->
    Result;
work(Store, Left, {Checksum, Pause, Seed}) ->
    Began = erlang:monotonic_time(millisecond),
    element(1 + Seed rem tuple_size(Store), Store) ! self(),
    receive
        Sum ->
            Took = erlang:monotonic_time(millisecond) - Began,
            work(Store, Left - 1, {(Checksum + Sum) rem 1000000007, max(Pause, Took), Seed * 48271 rem 2147483647})
    end.
