%% Monitors and registered names.
-module(monitors).
-export([main/0, serve/1]).

main() ->
    register(keeper, spawn(?MODULE, serve, [[]])),
    ByName = monitor(process, keeper),
    Dropped = monitor(process, whereis(keeper)),
    [keeper ! {keep, {N, <<N>>}} || N <- lists:seq(1, 60)],
    io:format("~w~n", [[demonitor(Dropped, [info]), try register(keeper, self()) catch error:Why -> Why end]]),
    {keeper, node()} ! stop,
    receive {'DOWN', ByName, process, Item, Reason} -> io:format("~w ~w ~w~n", [Item, Reason, whereis(keeper)]) end,
    {Pid, Ref} = spawn_monitor(fun() -> ok end),
    receive {'DOWN', Ref, process, Pid, normal} -> ok end,
    [receive {'DOWN', Late, _, _, Gone} -> io:format("~w~n", [Gone]) end || Late <- [monitor(process, X) || X <- [Pid, nobody]]],
    demonitor(monitor(process, Pid), [flush]),
    receive Stray -> io:format("~w~n", [Stray]) after 0 -> ok end.

serve(Kept) -> receive {keep, Item} -> serve([Item | Kept]); stop -> exit({kept, Kept}) end.
