%% OTP's scanner, parser and printer, at work on Erlang.
-module(evaluation).
-export([main/0]).

main() ->
    Source = "f([H | T], #{k := V}) when H > 1.5e3 -> {ok, [X * 2 || X <- T], <<V:8, \"s\">>}; f(_, _) -> 'no way'.",
    {ok, Tokens, _} = erl_scan:string(Source),
    Self = self(),
    spawn(fun() -> Self ! erl_parse:parse_form(Tokens) end),
    {ok, Form} = receive Parsed -> Parsed end,
    io:format("~p~n~s", [Form, erl_pp:form(Form)]).
