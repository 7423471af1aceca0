"""Adopts orphans, runs a program through a shell, and counts the children that it did not start."""

import contextlib
import ctypes
import os
import subprocess
import sys

SET_CHILD_SUBREAPER = 36

if sys.argv[1] == "subreaper":
    ctypes.CDLL(None).prctl(SET_CHILD_SUBREAPER, 1, 0, 0, 0)
for line in ['exec "$0" nothing', '"$0" nothing; :']:
    subprocess.run(["sh", "-c", line, sys.argv[2]], check=True)
strangers = 0
with contextlib.suppress(ChildProcessError):
    while os.wait():
        strangers += 1
print("strangers", strangers)
