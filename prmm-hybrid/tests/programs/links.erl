%% Links and exit signals.
-module(links).
-export([main/0]).

main() ->
    process_flag(trap_exit, true),
    Wait = fun() -> receive never -> ok end end,
    [show(spawn_link(Fun)) || Fun <- [fun() -> ok end, fun() -> exit({why, lists:seq(1, 9)}) end, fun() -> exit(kill) end,
                                      fun() -> exit(self(), normal), Wait() end, fun() -> catch exit(self(), kill) end,
                                      fun() -> chain(300) end]],
    Self = self(),
    Trapper = spawn_link(fun() -> process_flag(trap_exit, true), Self ! ready, relay(Self) end),
    receive ready -> exit(Trapper, [polite]) end,
    receive {relayed, {'EXIT', Self, Reason}} -> io:format("~w~n", [Reason]) end,
    exit(Trapper, kill),
    show(Trapper),
    link(Trapper),
    show(Trapper),
    Loose = spawn_link(Wait),
    exit(Loose, normal),
    io:format("~w~n", [[is_process_alive(Loose), unlink(Loose), exit(Loose, stop), is_process_alive(Loose)]]),
    receive Stray -> io:format("~w~n", [Stray]) after 0 -> ok end.

show(Pid) -> receive {'EXIT', Pid, Reason} -> io:format("~w~n", [Reason]) end.

chain(0) -> exit({last, [{N} || N <- lists:seq(1, 5)]});
chain(N) -> spawn_link(fun() -> chain(N - 1) end), receive never -> ok end.

relay(To) -> receive Message -> To ! {relayed, Message}, relay(To) end.
