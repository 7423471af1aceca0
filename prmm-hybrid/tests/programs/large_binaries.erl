%% Counted binaries, and parts of them, that pass between processes.
-module(large_binaries).
-export([main/0]).

main() ->
    Whole = lists:foldl(fun(N, Bin) -> <<Bin/binary, N:16, "-">> end, <<>>, lists:seq(1, 1500)),
    Self = self(),
    Workers = [spawn(fun() -> keep(Self, []) end) || _ <- lists:seq(1, 6)],
    [Worker ! {part, binary:part(Whole, At, 100 + At rem 300)} || At <- lists:seq(0, 4000, 100), Worker <- Workers],
    [begin Worker ! done, receive {Worker, Bin} -> io:format("~w ~w~n", [byte_size(Bin), sum(Bin, 0)]) end end
     || Worker <- Workers],
    [A, B] = [<<Whole/binary, Byte>> || Byte <- [1, 2]],
    io:format("~w~n", [[binary:last(A), binary:last(B), byte_size(Whole), length(binary:split(Whole, <<"-">>, [global]))]]),
    io:format("~w~n", [[binary:match(Whole, [<<5, 220>>, <<9, 9>>]), binary:split(<<",a,,b,,">>, <<",">>, [global, trim]),
                        binary:matches(<<"aaaa">>, [<<"a">>, <<"aaa">>]), base64:decode(base64:encode(Whole)) == Whole]]).

keep(Owner, Kept) ->
    receive
        {part, Bin} -> keep(Owner, [[Bin, binary:copy(Bin, 2)] | lists:sublist(Kept, 4)]);
        done -> Owner ! {self(), iolist_to_binary(Kept)}
    end.

sum(<<Byte, Rest/binary>>, Sum) -> sum(Rest, (Sum * 31 + Byte) rem 1000003);
sum(<<>>, Sum) -> Sum.
