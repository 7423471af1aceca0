%% Tuples and records.
-module(tuples).
-export([main/0]).

-record(account, {name, balance = 0, history = [], flags = {}}).

main() ->
    Accounts = lists:foldl(fun deposit/2, #account{name = "a"}, lists:seq(1, 40)),
    Self = self(),
    spawn(fun() -> Self ! deposit(-1, Accounts) end),
    receive #account{} = Last -> io:format("~p~n", [Last]) end,
    Big = erlang:make_tuple(5000, x, [{7, {y}}]),
    Self ! setelement(5000, Big, [Accounts]),
    Back = receive Any -> Any end,
    io:format("~w~n", [[tuple_size(Back), element(7, Back), (hd(element(5000, Back)))#account.balance]]),
    io:format("~w~n", [[erlang:append_element({}, 1), erlang:insert_element(2, {a, b}, c), erlang:delete_element(1, {a}),
                        tuple_to_list({1, 2}), try deposit(1, element(7, Big)) catch error:Reason -> Reason end]]).

deposit(Amount, Account) ->
    Account#account{balance = Account#account.balance + Amount, history = [{in, Amount} | Account#account.history],
                    flags = {Amount rem 2 == 0}}.
