%% Selective receive, and time-outs.
-module(receiving).
-export([main/0]).

main() ->
    Self = self(),
    [Self ! {N rem 3, [N]} || N <- lists:seq(1, 90)],
    [io:format("~w~n", [drain(Class)]) || Class <- [2, 0, 1, 0]],
    spawn(fun() -> [begin Self ! noise, timer:sleep(2) end || _ <- lists:seq(1, 5)] end),
    Began = erlang:monotonic_time(millisecond),
    receive never -> ok after 30 -> io:format("~w~n", [erlang:monotonic_time(millisecond) - Began >= 30]) end,
    io:format("~w~n", [[receive noise -> heard after 60000 -> late end || _ <- lists:seq(1, 5)]]),
    Spinner = spawn(fun Spin() -> Spin() end),
    receive after 1 -> exit(Spinner, kill) end,
    io:format("~w~n", [process_info(Self, message_queue_len)]).

drain(Class) -> receive {Class, [N]} when N > 0 -> [N | drain(Class)] after 0 -> [] end.
