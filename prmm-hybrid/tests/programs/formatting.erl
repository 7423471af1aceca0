%% io:format, which is formatted by io_lib.
-module(formatting).
-export([main/0]).

main() ->
    Tree = tree(4),
    io:format("~p~n~w~n~P~n~W~n", [Tree, Tree, Tree, 7, Tree, 5]),
    io:format("[~10s][~-10s][~10.3.xs][~5w][~*c][~~]~i~n", ["ab", ab, <<"abcdef">>, 1234567, 3, $-, ignored]),
    io:format("~8.3f ~.16b ~.16X ~.2# ~c~n", [3.14159, 255, 255, "0x", 5, $z]),
    io:format("~p~n", [['needs quotes', 'try', "a\nb", <<"text">>, <<1, 2>>, [1 | 2], lists:seq(1, 60), 1.0e10]]),
    io:put_chars([<<"deep ">>, ["list", $\n]]),
    io:write({"a"}),
    io:nl(),
    io:fwrite(standard_io, "~w~n", [[try io:format(Format, []) catch error:Reason -> Reason end || Format <- ["~s", "~q"]]]).

tree(0) -> leaf;
tree(N) -> {node, N, "label", [tree(N - 1), #{N => tree(N - 1)}]}.
