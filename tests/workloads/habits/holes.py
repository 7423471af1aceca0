"""Frees every other block of most of its limit, and says whether a trim then gave the holes back."""

import sys
import time


def resident_mib():
    with open("/proc/self/statm") as statm:
        return int(statm.read().split()[1]) >> 8


size = int(sys.argv[2]) << 10
blocks = [b"x" * (size + n % 2) for n in range((int(sys.argv[1]) << 20) // size)]
time.sleep(1)
before = resident_mib()
del blocks[::2]
time.sleep(2)
print("trimmed" if resident_mib() < before - 20 else "kept")
