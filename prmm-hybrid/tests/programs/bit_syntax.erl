%% Building and matching binaries, with fields of any size.
-module(bit_syntax).
-export([main/0]).

main() ->
    Packet = packet(4, -3, 2.5, <<"payload">>),
    io:format("~w~n~w~n", [Packet, parse(Packet)]),
    [io:format("~w~n", [round_trip(Size, Value)]) || Size <- [1, 7, 12, 16, 33, 64, 100], Value <- [5, -2, 1 bsl 90 + 77]],
    Text = <<<<C/utf8, C/utf16-little, C/utf32>> || C <- [$a, 233, 16#20AC, 16#1F600]>>,
    io:format("~w~n~w~n", [Text, [{A, B, C} || <<A/utf8, B/utf16-little, C/utf32>> <= Text]]),
    io:format("~w~n", [[kind(Bin) || Bin <- [<<"GET /x">>, <<"GET">>, <<1, 2, 3>>, <<255, 1>>, <<>>, text]]]),
    io:format("~w~n", [[try packet(1, 1, 1, Bad) catch error:Reason -> Reason end || Bad <- [atom, <<>>]]]),
    io:format("~w~n", [[<<<<N:4>> || N <- Nibbles>> || Nibbles <- [[]]] ++ [N || <<N:4>> <= Packet]]).

packet(Version, Delta, Weight, Body) ->
    <<Version:3, 1:1, Delta:12/signed, Weight:32/float, Weight/float-little, (byte_size(Body)):4, Body/binary, 15:4>>.

parse(<<Version:3, _:1, Delta:12/signed, A:32/float, B/float-little, Size:4, Body:Size/binary, End:4>>) ->
    {Version, Delta, A, B, Body, End}.

round_trip(Size, Value) ->
    Pad = -2 * Size band 7,
    Bin = <<Value:Size/little, Value:Size, 0:Pad>>,
    <<A:Size/little-signed, B:Size, _:Pad>> = Bin,
    {Bin, A, B}.

kind(<<"GET ", Path/binary>>) -> {get, Path};
kind(<<C/utf8, Rest:2/binary>>) -> {C, Rest};
kind(<<_:16>> = All) -> All;
kind(<<>>) -> empty;
kind(_) -> other.
