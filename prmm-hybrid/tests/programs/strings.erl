%% Text and Unicode.
-module(strings).
-export([main/0]).

main() ->
    ok = io:setopts([{encoding, unicode}]),
    Text = "  Grüße, ΑΒΓ and 世界  ",
    io:format("~ts|~ts|~w~n", [string:uppercase(Text), string:trim(Text), string:length(Text)]),
    io:format("~tp~n", [[string:lexemes(unicode:characters_to_binary(Text), " ,"), string:split("a-b-c", "-", all),
                         string:pad("x", 4, leading), string:to_integer("-42x"), string:find("haystack", "st"),
                         string:tokens("a b", " "), string:reverse("abc")]]),
    io:format("~w~n", [[unicode:characters_to_list(Data) || Data <- [<<195, 188>>, <<97, 195>>, <<97, 255>>, [<<195>>, <<188>>]]]]),
    io:format("~w~n", [[unicode:characters_to_binary("é", utf8, utf16), atom_to_binary('é'), binary_to_atom(<<"x y">>),
                        list_to_existing_atom("main"), iolist_size([1, <<2>>, [[3]] | <<4>>])]]),
    Main = self(),
    spawn(fun() -> Main ! {numbered, [{N, $a + N} || N <- lists:seq(0, 25)]} end),
    receive {numbered, Letters} -> io:format("~s~n", [[Letter || {_, Letter} <- Letters]]) end.
