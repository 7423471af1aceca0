%% Clients store and fetch documents, through a process for each request, in shards that keep them.
-module(server).
-export([main/0]).

-define(SHARDS, 16).
-define(CLIENTS, 200).
%% Each client makes this many requests, and has this many documents, of this many fields.
-ifdef(LONG).
-define(REQUESTS, 10000).
-define(KEYS, 300).
-else.
-define(REQUESTS, 2500).
-define(KEYS, 100).
-endif.
-define(FIELDS, 40).

-type document() :: [{integer(), integer()}].

-spec main() -> ok.
main() ->
    Shards = list_to_tuple([spawn(fun() -> shard(#{}) end) || _ <- lists:seq(1, ?SHARDS)]),
    Parent = self(),
    Clients = [spawn(fun() -> Parent ! {self(), client(Id, Shards, ?REQUESTS, 0)} end) || Id <- lists:seq(1, ?CLIENTS)],
    io:format("~w~n", [lists:sum([receive {Client, Sum} -> Sum end || Client <- Clients])]).

-spec client(integer(), tuple(), non_neg_integer(), integer()) -> integer().
client(_, _, 0, Sum) -> Sum;
client(Id, Shards, Left, Sum) ->
    Key = Id * ?KEYS + Left * 7 rem ?KEYS,
    Request = case Left rem 3 of 0 -> {get, Key}; _ -> {put, Key, document(?FIELDS, Left)} end,
    {Self, Shard} = {self(), element(Key rem ?SHARDS + 1, Shards)},
    spawn(fun() -> handle(Self, Shard, Request) end),
    receive {response, Document} -> client(Id, Shards, Left - 1, Sum + lists:sum([V || {_, V} <- Document])) end.

-spec document(non_neg_integer(), integer()) -> document().
document(0, _) -> [];
document(N, Seed) -> [{N, N * Seed rem 997} | document(N - 1, Seed)].

-spec handle(pid(), pid(), tuple()) -> {response, document()}.
handle(Client, Shard, Request) ->
    Shard ! {self(), Request},
    receive {found, Document} -> Client ! {response, Document} end.

-spec shard(#{integer() => document()}) -> no_return().
shard(Documents) ->
    receive
        {From, {get, Key}} -> From ! {found, maps:get(Key, Documents, [])}, shard(Documents);
        {From, {put, Key, Document}} -> From ! {found, []}, shard(Documents#{Key => Document})
    end.
