%% A pipeline that grows a process for each prime.
-module(sieve).
-export([main/0]).

main() ->
    Self = self(),
    First = spawn(fun() -> start(Self) end),
    [First ! {number, N, []} || N <- lists:seq(2, 400)],
    First ! {done, []},
    receive {primes, Primes} -> io:format("~w~n", [Primes]) end.

start(Owner) ->
    receive
        {number, Prime, Passed} -> filter(Prime, length(Passed), spawn(fun() -> start(Owner) end));
        {done, Primes} -> Owner ! {primes, Primes}
    end.

filter(Prime, Index, Next) ->
    receive
        {number, N, _} when N rem Prime == 0 -> filter(Prime, Index, Next);
        {number, N, Passed} -> Next ! {number, N, [Prime | Passed]}, filter(Prime, Index, Next);
        {done, Primes} -> Next ! {done, [{Index, Prime} | Primes]}
    end.
