%% The prelude: OTP's built-in functions that are written in Erlang here. A function named
%% 'module:name' takes the place of that one. What it calls as hybrid:name is in natives/.
-module(hybrid).
-compile([export_all, nowarn_export_all]).
%% OTP's iterator over a map is an improper list.
-dialyzer({no_improper_lists, 'erts_internal:map_next'/3}).

%%% A process's beginning and end

-spec boot(module()) -> no_return().
boot(Module) ->
    try Module:main() of
        _ -> hybrid:halt(0)
    catch
        exit:normal -> hybrid:halt(0);
        Class:Reason:Trace -> report("main/0", Class, Reason, Trace), hybrid:halt(1)
    end.

-spec uncaught(error | exit | throw, term(), {atom(), list()}) -> no_return().
uncaught(exit, Reason, _) -> hybrid:die(Reason);
uncaught(throw, Value, Raw) -> uncaught(error, {nocatch, Value}, Raw);
uncaught(error, Reason, {_, Trace}) ->
    report(pid_to_list(self()), error, Reason, Trace),
    hybrid:die({Reason, Trace}).

-spec report(string(), atom(), term(), list()) -> ok.
report(Who, Class, Reason, Trace) ->
    Format = "prmm-hybrid: ~s failed with ~w:~tP in ~tP~n",
    io:format(standard_error, Format, [Who, Class, Reason, 30, Trace, 30]).

-spec 'erlang:halt'(byte(), list()) -> no_return().
'erlang:halt'(Status, _) -> hybrid:halt(Status).
-spec 'init:stop'() -> no_return().
'init:stop'() -> hybrid:halt(0).

%%% Output

-spec 'io:format'(io:format()) -> ok.
'io:format'(Format) -> io:format(standard_io, Format, []).
-spec 'io:format'(io:format(), list()) -> ok.
'io:format'(Format, Args) -> io:format(standard_io, Format, Args).
-spec 'io:format'(io:device(), io:format(), list()) -> ok.
'io:format'(Device, Format, Args) -> io:put_chars(Device, io_lib:format(Format, Args)).
-spec 'io:fwrite'(io:format()) -> ok.
'io:fwrite'(Format) -> io:format(Format).
-spec 'io:fwrite'(io:format(), list()) -> ok.
'io:fwrite'(Format, Args) -> io:format(Format, Args).
-spec 'io:fwrite'(io:device(), io:format(), list()) -> ok.
'io:fwrite'(Device, Format, Args) -> io:format(Device, Format, Args).
-spec 'io:write'(term()) -> ok.
'io:write'(Term) -> io:format("~w", [Term]).
-spec 'io:nl'() -> ok.
'io:nl'() -> io:put_chars("\n").
-spec 'io:put_chars'(unicode:chardata()) -> ok.
'io:put_chars'(Chars) -> io:put_chars(standard_io, Chars).
-spec 'io:put_chars'(io:device(), unicode:chardata()) -> ok.
'io:put_chars'(Device, Chars) when Device == standard_io; Device == user; Device == standard_error ->
    hybrid:write(Device == standard_error, unicode:characters_to_list(Chars, unicode));
'io:put_chars'(_, _) -> hybrid:refuse("output to a device that is not a standard one").
-spec 'io:setopts'(list()) -> ok.
'io:setopts'([{encoding, Encoding}]) -> hybrid:set_unicode(Encoding /= latin1);
'io:setopts'(_) -> hybrid:refuse("io:setopts/1, but for the encoding,").
-spec 'io:printable_range'() -> latin1.
'io:printable_range'() -> latin1.
%% The atoms that are quoted for the sake of a feature that is on by default.
-spec 'erl_features:keywords'() -> [atom()].
-if(?OTP_RELEASE >= 27).
'erl_features:keywords'() -> ['maybe', 'else'].
-else.
'erl_features:keywords'() -> [].
-endif.

%%% Processes

-spec 'erlang:spawn_opt'(function(), list()) -> pid() | {pid(), reference()}.
'erlang:spawn_opt'(Fun, Options) when is_function(Fun) ->
    Pid = hybrid:spawn(Fun),
    lists:member(link, Options) andalso link(Pid),
    case lists:member(monitor, Options) of
        true -> {Pid, monitor(process, Pid)};
        false -> Pid
    end;
'erlang:spawn_opt'(_, _) -> error(badarg).
-spec 'erlang:spawn_opt'(module(), atom(), list(), list()) -> pid() | {pid(), reference()}.
'erlang:spawn_opt'(M, F, A, Options) when is_atom(M), is_atom(F), length(A) >= 0 ->
    spawn_opt(fun() -> apply(M, F, A) end, Options);
'erlang:spawn_opt'(_, _, _, _) -> error(badarg).
-spec 'erlang:spawn'(function()) -> pid().
'erlang:spawn'(Fun) -> spawn_opt(Fun, []).
-spec 'erlang:spawn'(module(), atom(), list()) -> pid().
'erlang:spawn'(M, F, A) -> spawn_opt(M, F, A, []).
-spec 'erlang:spawn_link'(function()) -> pid().
'erlang:spawn_link'(Fun) -> spawn_opt(Fun, [link]).
-spec 'erlang:spawn_link'(module(), atom(), list()) -> pid().
'erlang:spawn_link'(M, F, A) -> spawn_opt(M, F, A, [link]).
-spec 'erlang:spawn_monitor'(function()) -> {pid(), reference()}.
'erlang:spawn_monitor'(Fun) -> spawn_opt(Fun, [monitor]).
-spec 'erlang:send'(term(), term(), list()) -> ok.
'erlang:send'(To, Message, _) -> To ! Message, ok.

-spec 'erlang:monitor'(process, term()) -> reference().
'erlang:monitor'(Type, Whom) -> monitor(Type, Whom, []).
-spec 'erlang:monitor'(process, term(), list()) -> reference().
'erlang:monitor'(process, {Name, nonode@nohost}, Options) -> monitor(process, Name, Options);
'erlang:monitor'(process, Whom, []) -> hybrid:monitor(Whom, false);
'erlang:monitor'(process, Whom, [{alias, demonitor}]) -> hybrid:monitor(Whom, true);
'erlang:monitor'(_, _, _) -> hybrid:refuse("erlang:monitor/3 of that type or with those options").
-spec 'erlang:demonitor'(reference()) -> true.
'erlang:demonitor'(Ref) -> demonitor(Ref, []).
-spec 'erlang:demonitor'(reference(), [flush | info]) -> boolean().
'erlang:demonitor'(Ref, Options) ->
    Found = hybrid:demonitor(Ref),
    Found orelse lists:member(flush, Options) andalso receive {_, Ref, _, _, _} -> ok after 0 -> ok end,
    Found orelse not lists:member(info, Options).

-spec 'erlang:process_flag'(trap_exit, boolean()) -> boolean().
'erlang:process_flag'(trap_exit, Value) -> hybrid:trap_exits(Value);
'erlang:process_flag'(Flag, _) -> hybrid:refuse("the process flag " ++ atom_to_list(Flag)).
-spec 'erlang:process_info'(pid(), atom()) -> {atom(), term()} | [] | undefined.
'erlang:process_info'(Pid, Item) ->
    case {Item, hybrid:info(Pid)} of
        {_, undefined} -> undefined;
        {registered_name, {[], _, _, _}} -> [];
        {registered_name, {Name, _, _, _}} -> {Item, Name};
        {trap_exit, {_, Traps, _, _}} -> {Item, Traps};
        {links, {_, _, Links, _}} -> {Item, Links};
        {message_queue_len, {_, _, _, Count}} -> {Item, Count};
        {current_stacktrace, _} when Pid == self() -> {Item, [{erlang, process_info, 2, []}]};
        _ -> hybrid:refuse(lists:flatten(io_lib:format("process_info's ~w", [Item])))
    end.
%% A module is loaded when it is first called.
-spec 'code:ensure_modules_loaded'([module()]) -> ok.
'code:ensure_modules_loaded'(_) -> ok.
-spec 'erlang:garbage_collect'() -> true.
'erlang:garbage_collect'() -> true.

-spec 'erlang:put'(term(), term()) -> term().
'erlang:put'(Key, Value) ->
    Old = get(Key), hybrid:set_dictionary(maps:put(Key, Value, hybrid:dictionary())), Old.
-spec 'erlang:erase'(term()) -> term().
'erlang:erase'(Key) -> Old = get(Key), hybrid:set_dictionary(maps:remove(Key, hybrid:dictionary())), Old.
-spec 'erlang:erase'() -> list().
'erlang:erase'() -> Old = get(), hybrid:set_dictionary(#{}), Old.
-spec 'erlang:get'() -> list().
'erlang:get'() -> maps:to_list(hybrid:dictionary()).

-spec 'erlang:unique_integer'(list()) -> pos_integer().
'erlang:unique_integer'(_) -> erlang:unique_integer().
-spec 'erlang:monotonic_time'(erlang:time_unit()) -> integer().
'erlang:monotonic_time'(Unit) -> erlang:convert_time_unit(erlang:monotonic_time(), native, Unit).
-spec 'erlang:system_time'(erlang:time_unit()) -> integer().
'erlang:system_time'(Unit) -> erlang:convert_time_unit(erlang:system_time(), native, Unit).
-spec 'erlang:timestamp'() -> erlang:timestamp().
'erlang:timestamp'() ->
    Micro = erlang:system_time(microsecond), {Micro div 1000000000000, Micro div 1000000 rem 1000000, Micro rem 1000000}.
-spec 'os:timestamp'() -> erlang:timestamp().
'os:timestamp'() -> erlang:timestamp().
-spec 'erts_internal:time_unit'() -> pos_integer().
'erts_internal:time_unit'() -> 1000000000.

%%% Lists and tuples

-spec 'lists:member'(term(), list()) -> boolean().
'lists:member'(X, [X | _]) -> true;
'lists:member'(X, [_ | Rest]) -> 'lists:member'(X, Rest);
'lists:member'(_, []) -> false;
'lists:member'(_, _) -> error(badarg).
-spec 'lists:keyfind'(term(), pos_integer(), list()) -> tuple() | false.
'lists:keyfind'(Key, N, [Tuple | _]) when element(N, Tuple) == Key -> Tuple;
'lists:keyfind'(Key, N, [_ | Rest]) -> 'lists:keyfind'(Key, N, Rest);
'lists:keyfind'(_, N, []) when is_integer(N), N > 0 -> false;
'lists:keyfind'(_, _, _) -> error(badarg).
-spec 'lists:keymember'(term(), pos_integer(), list()) -> boolean().
'lists:keymember'(Key, N, List) -> lists:keyfind(Key, N, List) /= false.
-spec 'lists:keysearch'(term(), pos_integer(), list()) -> {value, tuple()} | false.
'lists:keysearch'(Key, N, List) ->
    case lists:keyfind(Key, N, List) of false -> false; Tuple -> {value, Tuple} end.

-spec 'erlang:--'(list(), list()) -> list().
'erlang:--'(List, Taken) when length(List) >= 0, length(Taken) >= 0 ->
    without(List, lists:foldl(fun(X, Counts) -> Counts#{X => maps:get(X, Counts, 0) + 1} end, #{}, Taken));
'erlang:--'(_, _) -> error(badarg).
-spec without(list(), #{term() => integer()}) -> list().
without([X | Rest], Counts) when map_get(X, Counts) > 0 -> without(Rest, Counts#{X := map_get(X, Counts) - 1});
without([X | Rest], Counts) -> [X | without(Rest, Counts)];
without([], _) -> [].

-spec 'erlang:tuple_to_list'(tuple()) -> list().
'erlang:tuple_to_list'(Tuple) -> elements(tuple_size(Tuple), Tuple, []).
-spec elements(non_neg_integer(), tuple(), list()) -> list().
elements(0, _, List) -> List;
elements(N, Tuple, List) -> elements(N - 1, Tuple, [element(N, Tuple) | List]).
-spec 'erlang:make_tuple'(non_neg_integer(), term()) -> tuple().
'erlang:make_tuple'(N, X) when is_integer(N), N >= 0 -> list_to_tuple(lists:duplicate(N, X));
'erlang:make_tuple'(_, _) -> error(badarg).
-spec 'erlang:make_tuple'(non_neg_integer(), term(), list()) -> tuple().
'erlang:make_tuple'(N, X, Pairs) ->
    lists:foldl(fun({I, Y}, Tuple) -> setelement(I, Tuple, Y) end, erlang:make_tuple(N, X), Pairs).
-spec 'erlang:append_element'(tuple(), term()) -> tuple().
'erlang:append_element'(Tuple, X) -> list_to_tuple(elements(tuple_size(Tuple), Tuple, [X])).
-spec 'erlang:insert_element'(pos_integer(), tuple(), term()) -> tuple().
'erlang:insert_element'(N, Tuple, X) ->
    {Front, Back} = lists:split(N - 1, tuple_to_list(Tuple)), list_to_tuple(Front ++ [X | Back]).
-spec 'erlang:delete_element'(pos_integer(), tuple()) -> tuple().
'erlang:delete_element'(N, Tuple) ->
    {Front, Back} = lists:split(N - 1, tuple_to_list(Tuple)), list_to_tuple(Front ++ tl(Back)).
-spec 'erlang:is_record'(term(), atom(), non_neg_integer()) -> boolean().
'erlang:is_record'(X, Tag, Size) when element(1, X) =:= Tag -> tuple_size(X) == Size;
'erlang:is_record'(_, _, _) -> false.

%%% Maps

-spec 'maps:is_key'(term(), map()) -> boolean().
'maps:is_key'(Key, Map) -> is_map_key(Key, Map).
-spec 'maps:find'(term(), map()) -> {ok, term()} | error.
'maps:find'(Key, Map) -> case is_map_key(Key, Map) of true -> {ok, map_get(Key, Map)}; false -> error end.
-spec 'maps:take'(term(), map()) -> {term(), map()} | error.
'maps:take'(Key, Map) ->
    case is_map_key(Key, Map) of true -> {map_get(Key, Map), maps:remove(Key, Map)}; false -> error end.
-spec 'maps:update'(term(), term(), map()) -> map().
'maps:update'(Key, Value, Map) -> Map#{Key := Value}.
-spec 'maps:to_list'(map()) -> [{term(), term()}].
'maps:to_list'(Map) when is_map(Map) ->
    [{hybrid:key_at(I, Map), hybrid:value_at(I, Map)} || I <- lists:seq(0, map_size(Map) - 1)];
'maps:to_list'(Other) -> error({badmap, Other}).
-spec 'maps:keys'(map()) -> list().
'maps:keys'(Map) -> [Key || {Key, _} <- maps:to_list(Map)].
-spec 'maps:values'(map()) -> list().
'maps:values'(Map) -> [Value || {_, Value} <- maps:to_list(Map)].
-spec 'maps:from_list'([{term(), term()}]) -> map().
'maps:from_list'(Pairs) -> put_all(Pairs, #{}).
-spec 'maps:from_keys'(list(), term()) -> map().
'maps:from_keys'(Keys, Value) -> put_all([{Key, Value} || Key <- Keys], #{}).
-spec 'maps:merge'(map(), map()) -> map().
'maps:merge'(A, B) ->
    case map_size(A) < map_size(B) of
        true -> put_all([Pair || {Key, _} = Pair <- maps:to_list(A), not is_map_key(Key, B)], B);
        false -> put_all(maps:to_list(B), A)
    end.
-spec put_all([{term(), term()}], map()) -> map().
put_all([{Key, Value} | Rest], Map) -> put_all(Rest, Map#{Key => Value});
put_all([], Map) -> Map;
put_all(_, _) -> error(badarg).
-spec 'erts_internal:map_next'(non_neg_integer() | list(), map(), iterator) -> tuple() | none.
'erts_internal:map_next'(I, Map, iterator) when I == map_size(Map); I == [] -> none;
'erts_internal:map_next'([Key | Keys], Map, iterator) -> {Key, map_get(Key, Map), [Keys | Map]};
'erts_internal:map_next'(I, Map, iterator) -> {hybrid:key_at(I, Map), hybrid:value_at(I, Map), [I + 1 | Map]}.

%%% Conversions

-spec 'erlang:list_to_integer'(string()) -> integer().
'erlang:list_to_integer'(Text) -> list_to_integer(Text, 10).
-spec 'erlang:binary_to_integer'(binary()) -> integer().
'erlang:binary_to_integer'(Text) -> binary_to_integer(Text, 10).
-spec 'erlang:binary_to_integer'(binary(), 2..36) -> integer().
'erlang:binary_to_integer'(Text, Base) -> list_to_integer(binary_to_list(Text), Base).
-spec 'erlang:integer_to_binary'(integer()) -> binary().
'erlang:integer_to_binary'(N) -> integer_to_binary(N, 10).
-spec 'erlang:integer_to_binary'(integer(), 2..36) -> binary().
'erlang:integer_to_binary'(N, Base) -> iolist_to_binary(integer_to_list(N, Base)).
-spec 'string:list_to_integer'(string()) -> {integer(), string()} | {error, no_integer}.
'string:list_to_integer'(Text) ->
    {Sign, Unsigned} = case Text of [C | More] when C == $+; C == $- -> {[C], More}; _ -> {[], Text} end,
    case lists:splitwith(fun(Char) -> Char >= $0 andalso Char =< $9 end, Unsigned) of
        {[], _} -> {error, no_integer};
        {Digits, Rest} -> {list_to_integer(Sign ++ Digits), Rest}
    end.

-spec 'erlang:binary_to_float'(binary()) -> float().
'erlang:binary_to_float'(Text) -> list_to_float(binary_to_list(Text)).
-spec 'erlang:float_to_binary'(float()) -> binary().
'erlang:float_to_binary'(X) -> float_to_binary(X, []).
-spec 'erlang:float_to_binary'(float(), list()) -> binary().
'erlang:float_to_binary'(X, Options) -> iolist_to_binary(float_to_list(X, Options)).
-spec 'erlang:float_to_list'(float()) -> string().
'erlang:float_to_list'(X) -> float_to_list(X, []).
-spec 'erlang:float_to_list'(float(), list()) -> string().
'erlang:float_to_list'(X, Options) when is_float(X) ->
    case lists:last([{scientific, 20} | [Option || Option <- Options, Option /= compact]]) of
        short -> hybrid:shortest(X);
        {scientific, N} when N >= 0, N =< 249 -> hybrid:scientific(X, N);
        {decimals, N} when N >= 0, N =< 253 -> decimals(X, N, lists:member(compact, Options));
        _ -> error(badarg)
    end;
'erlang:float_to_list'(_, _) -> error(badarg).
-spec decimals(float(), byte(), boolean()) -> string().
decimals(X, N, _) when abs(X) > 1 bsl 53; N > 18 -> hybrid:refuse("float_to_list/2 with so many digits");
decimals(X, N, IsCompact) when X < 0 -> [$- | decimals(-X, N, IsCompact)];
decimals(X, 0, _) -> integer_to_list(round(X));
decimals(X, N, IsCompact) ->
    Scale = list_to_integer([$1 | lists:duplicate(N, $0)]),
    Scaled = trunc(X) * Scale + round((X - trunc(X)) * Scale),
    [_, First | Rest] = integer_to_list(Scale + Scaled rem Scale),
    Kept = lists:dropwhile(fun(Digit) -> IsCompact andalso Digit == $0 end, lists:reverse(Rest)),
    integer_to_list(Scaled div Scale) ++ [$., First | lists:reverse(Kept)].

-spec 'erlang:atom_to_binary'(atom(), unicode:encoding()) -> binary().
'erlang:atom_to_binary'(Atom, Encoding) -> unicode:characters_to_binary(atom_to_list(Atom), unicode, Encoding).
-spec 'erlang:binary_to_atom'(binary(), unicode:encoding()) -> atom().
'erlang:binary_to_atom'(Text, Encoding) -> list_to_atom(unicode:characters_to_list(<<Text/binary>>, Encoding)).
-spec 'erlang:binary_to_existing_atom'(binary(), unicode:encoding()) -> atom().
'erlang:binary_to_existing_atom'(Text, Encoding) ->
    list_to_existing_atom(unicode:characters_to_list(<<Text/binary>>, Encoding)).

-spec 'erlang:fun_info'(function(), atom()) -> {atom(), term()}.
'erlang:fun_info'(Fun, Item) ->
    case {Item, hybrid:fun_name(Fun)} of
        {module, {Module, _, _, _}} -> {Item, Module};
        {name, {_, Name, _, _}} -> {Item, Name};
        {arity, {_, _, Arity, _}} -> {Item, Arity};
        {type, {_, _, _, true}} -> {Item, external};
        {type, _} -> {Item, local};
        _ -> hybrid:refuse("fun_info's " ++ atom_to_list(Item))
    end.
-spec 'erlang:fun_info_mfa'(function()) -> mfa().
'erlang:fun_info_mfa'(Fun) -> erlang:delete_element(4, hybrid:fun_name(Fun)).
-spec 'erlang:fun_to_list'(function()) -> string().
'erlang:fun_to_list'(Fun) ->
    {M, F, A, IsExternal} = hybrid:fun_name(Fun),
    Format = case IsExternal of true -> "fun ~w:~w/~w"; false -> "#Fun<~w.~w.~w>" end,
    lists:flatten(io_lib:format(Format, [M, F, A])).

%%% Binaries and Unicode

-spec 'erlang:list_to_binary'(iolist()) -> binary().
'erlang:list_to_binary'(List) when is_list(List) -> iolist_to_binary(List);
'erlang:list_to_binary'(_) -> error(badarg).
-spec 'erlang:iolist_size'(iodata()) -> non_neg_integer().
'erlang:iolist_size'(Data) -> byte_size(iolist_to_binary(Data)).
-spec 'erlang:binary_to_list'(binary(), pos_integer(), pos_integer()) -> [byte()].
'erlang:binary_to_list'(Bin, First, Last) when First =< Last ->
    binary_to_list(binary_part(Bin, First - 1, Last - First + 1));
'erlang:binary_to_list'(_, _, _) -> error(badarg).
-spec 'erlang:split_binary'(binary(), non_neg_integer()) -> {binary(), binary()}.
'erlang:split_binary'(Bin, At) -> {binary_part(Bin, 0, At), binary_part(Bin, At, byte_size(Bin) - At)}.
-spec 'binary:part'(binary(), binary:part()) -> binary().
'binary:part'(Bin, Part) -> binary_part(Bin, Part).
-spec 'binary:part'(binary(), non_neg_integer(), integer()) -> binary().
'binary:part'(Bin, At, Length) -> binary_part(Bin, At, Length).
-spec 'binary:at'(binary(), non_neg_integer()) -> byte().
'binary:at'(Bin, At) -> <<Byte>> = binary_part(Bin, At, 1), Byte.
-spec 'binary:first'(binary()) -> byte().
'binary:first'(Bin) -> binary:at(Bin, 0).
-spec 'binary:last'(binary()) -> byte().
'binary:last'(Bin) -> binary:at(Bin, byte_size(Bin) - 1).
-spec 'binary:copy'(binary()) -> binary().
'binary:copy'(Bin) -> binary:copy(Bin, 1).
-spec 'binary:copy'(binary(), non_neg_integer()) -> binary().
'binary:copy'(Bin, N) when is_binary(Bin), is_integer(N), N >= 0 -> iolist_to_binary(lists:duplicate(N, Bin));
'binary:copy'(_, _) -> error(badarg).

-spec 'binary:matches'(binary(), binary() | [binary()]) -> [binary:part()].
'binary:matches'(Bin, Patterns) -> matches(Bin, patterns(Patterns), 0, -1).
-spec 'binary:match'(binary(), binary() | [binary()]) -> binary:part() | nomatch.
'binary:match'(Bin, Patterns) -> hd(matches(Bin, patterns(Patterns), 0, 1) ++ [nomatch]).
-spec 'binary:split'(binary(), binary() | [binary()]) -> [binary()].
'binary:split'(Bin, Patterns) -> binary:split(Bin, Patterns, []).
-spec 'binary:split'(binary(), binary() | [binary()], list()) -> [binary()].
'binary:split'(Bin, Patterns, Options) ->
    Options -- [global, trim, trim_all] == [] orelse hybrid:refuse("binary:split/3 with those options"),
    Found = matches(Bin, patterns(Patterns), 0, case lists:member(global, Options) of true -> -1; false -> 1 end),
    Cut = fun({At, Length}, From) -> {binary_part(Bin, From, At - From), At + Length} end,
    {Parts, _} = lists:mapfoldl(Cut, 0, Found ++ [{byte_size(Bin), 0}]),
    IsTrimmed = fun(Option) -> fun(Part) -> Part == <<>> andalso lists:member(Option, Options) end end,
    [Part || Part <- lists:reverse(lists:dropwhile(IsTrimmed(trim), lists:reverse(Parts))),
             not (IsTrimmed(trim_all))(Part)].
-spec 'binary:compile_pattern'(binary() | [binary()]) -> {ac, [binary()]}.
'binary:compile_pattern'(Patterns) -> {ac, patterns(Patterns)}.
-spec patterns(binary() | [binary()] | {ac, [binary()]}) -> [binary()].
patterns({ac, Patterns}) -> Patterns;
patterns(Given) ->
    Patterns = lists:flatten([Given]),
    Patterns /= [] andalso lists:all(fun(P) -> byte_size(P) > 0 end, Patterns) orelse error(badarg),
    Patterns.
-spec matches(binary(), [binary()], non_neg_integer(), integer()) -> [binary:part()].
matches(Bin, Patterns, At, Most) ->
    case [byte_size(P) || P <- Patterns, binary_part(Bin, At, min(byte_size(P), byte_size(Bin) - At)) == P] of
        _ when Most == 0; At == byte_size(Bin) -> [];
        [] -> matches(Bin, Patterns, At + 1, Most);
        Sizes -> Size = lists:max(Sizes), [{At, Size} | matches(Bin, Patterns, At + Size, Most - 1)]
    end.

-spec 'unicode:bin_is_7bit'(term()) -> boolean().
'unicode:bin_is_7bit'(Bin) -> is_binary(Bin) andalso lists:all(fun(Byte) -> Byte < 128 end, binary_to_list(Bin)).
-spec 'unicode:characters_to_binary'(unicode:chardata(), unicode:encoding()) -> binary() | tuple().
'unicode:characters_to_binary'(Data, Encoding) ->
    case unicode:characters_to_list(Data, Encoding) of
        {Problem, Chars, Rest} -> {Problem, <<<<Char/utf8>> || Char <- Chars>>, Rest};
        Chars -> <<<<Char/utf8>> || Char <- Chars>>
    end.
-spec 'unicode:characters_to_list'(unicode:chardata(), unicode:encoding()) -> string() | tuple().
'unicode:characters_to_list'(Data, Encoding) when Encoding == latin1; Encoding == unicode; Encoding == utf8 ->
    is_integer(Data) andalso error(badarg),
    decode(Data, [], Encoding == latin1, []);
'unicode:characters_to_list'(Data, Encoding) -> unicode:characters_to_list_int(Data, Encoding).
-spec decode(term(), list(), boolean(), string()) -> string() | tuple().
decode([], [], _, Done) -> lists:reverse(Done);
decode(Empty, [Next | Later], Latin1, Done) when Empty == []; Empty == <<>> -> decode(Next, Later, Latin1, Done);
decode(<<>>, [], _, Done) -> lists:reverse(Done);
decode([C | Rest], Later, Latin1, Done) when is_integer(C), C >= 0,
        (C < 256 orelse not Latin1 andalso (C < 16#D800 orelse C > 16#DFFF andalso C < 16#110000)) ->
    decode(Rest, Later, Latin1, [C | Done]);
decode([C | _] = Rest, Later, _, Done) when is_integer(C) -> {error, lists:reverse(Done), [Rest | Later]};
decode([Part | Rest], Later, Latin1, Done) -> decode(Part, [Rest | Later], Latin1, Done);
decode(<<C, Rest/binary>>, Later, true, Done) -> decode(Rest, Later, true, [C | Done]);
decode(<<C/utf8, Rest/binary>>, Later, false, Done) -> decode(Rest, Later, false, [C | Done]);
decode(<<Lead, More/binary>> = Bin, Later, false, Done) ->
    Length = if Lead >= 16#F8; Lead < 16#C2 -> 0; Lead >= 16#F0 -> 4; Lead >= 16#E0 -> 3; true -> 2 end,
    IsCut = byte_size(Bin) < Length andalso lists:all(fun(B) -> B bsr 6 == 2 end, binary_to_list(More)),
    case [Part || Part <- lists:flatten([[Rest] || Rest <- Later]), Part /= <<>>] of
        [Next | Parts] when IsCut, is_binary(Next) -> decode(<<Bin/binary, Next/binary>>, [Parts], false, Done);
        [] when IsCut -> {incomplete, lists:reverse(Done), Bin};
        [] -> {error, lists:reverse(Done), Bin};
        Parts -> {error, lists:reverse(Done), [Bin | Parts]}
    end;
decode(_, _, _, _) -> error(badarg).

%%% The hash that dict and sets are ordered by. Its constants are OTP's.

-spec 'erlang:phash'(term(), pos_integer()) -> pos_integer().
'erlang:phash'(Term, Range) -> hash(Term, 0) rem Range + 1.
%% rand seeds itself with this. The hash of a pid has no one right value.
-spec 'erlang:phash2'(term()) -> non_neg_integer().
'erlang:phash2'([{_, Pid}]) when is_pid(Pid) -> hash(Pid, 0) rem (1 bsl 27);
'erlang:phash2'(_) -> hybrid:refuse("erlang:phash2/1").
-spec mix(integer(), integer(), integer()) -> non_neg_integer().
mix(Hash, Factor, Added) -> (Hash * Factor + Added) band 16#FFFFFFFF.
-spec mix_bytes(binary(), integer(), integer()) -> non_neg_integer().
mix_bytes(Bin, Factor, Hash) -> lists:foldl(fun(Byte, H) -> mix(H, Factor, Byte) end, Hash, binary_to_list(Bin)).
-spec hash(term(), non_neg_integer()) -> non_neg_integer().
hash([], H) -> mix(H, 268435459, 1);
hash(List, H) when is_list(List) -> mix(hash_items(List, H), 268437511, 0);
hash(N, H) when is_integer(N) ->
    Words = (length(integer_to_list(abs(N), 16)) + 7) div 8,
    Mixed = mix_bytes(<<(abs(N)):Words/little-unit:32>>, 268439161, H),
    mix(Mixed, if N < 0 -> 268436141; true -> 268435459 end, 0);
hash(Atom, H) when is_atom(Atom) ->
    Step = fun(Byte, Sum) -> Next = Sum bsl 4 + Byte, Top = Next band 16#F0000000, Next bxor (Top bsr 24) bxor Top end,
    Bytes = lists:flatmap(fun(C) when C < 256 -> [C]; (C) -> binary_to_list(<<C/utf8>>) end, atom_to_list(Atom)),
    mix(H, 268440163, lists:foldl(Step, 0, Bytes));
hash(X, H) when is_float(X) -> <<A:32, B:32>> = <<(X + 0.0)/float>>, mix(H, 268437017, A bxor B);
hash(Bin, H) when is_binary(Bin) -> mix(mix_bytes(Bin, 268440163, H), 268436141, byte_size(Bin));
hash(Tuple, H) when is_tuple(Tuple) -> mix(lists:foldl(fun hash/2, H, tuple_to_list(Tuple)), 268439627, tuple_size(Tuple));
hash(Map, _) when is_map(Map) -> hybrid:refuse("erlang:phash/2 of a map");
hash(Other, H) -> hash(io_lib:write(Other), H).
-spec hash_items(term(), non_neg_integer()) -> non_neg_integer().
hash_items([Byte | Rest], H) when is_integer(Byte), Byte >= 0, Byte < 256 -> hash_items(Rest, mix(H, 268439161, Byte));
hash_items([Item | Rest], H) -> hash_items(Rest, hash(Item, H));
hash_items(Tail, H) -> hash(Tail, H).
