%% OTP's gen_server.
-module(behaviours).
-export([main/0, init/1, handle_call/3, handle_cast/2, terminate/2]).

main() ->
    {ok, Server} = gen_server:start_link({local, store}, ?MODULE, #{}, []),
    [gen_server:cast(store, {put, N rem 10, lists:seq(1, N)}) || N <- lists:seq(1, 60)],
    io:format("~w~n", [[gen_server:call(Server, {sum, Key}) || Key <- lists:seq(0, 10)]]),
    io:format("~w~n", [try gen_server:call(store, ignore, 5) catch exit:{Reason, _} -> Reason end]),
    io:format("~w ~w~n", [gen_server:stop(store), whereis(store)]).

init(State) -> {ok, State}.

handle_call({sum, Key}, _, State) -> {reply, lists:sum(maps:get(Key, State, [])), State};
handle_call(ignore, _, State) -> {noreply, State}.

handle_cast({put, Key, Value}, State) -> {noreply, State#{Key => Value}}.

terminate(Reason, State) -> io:format("~w ~w~n", [Reason, map_size(State)]).
