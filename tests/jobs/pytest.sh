#!/bin/sh
# pytest runs tests in two workers.
set -eu
cat >test_sort.py <<END
import pytest
@pytest.mark.parametrize("count", range(1, 200000, 10000))
def test_sorts(count): assert sorted(map(str, range(count)))[0] == "0"
END
python3 -m pytest --quiet --numprocesses 2 >said.txt
grep -o '[0-9]* passed' said.txt
