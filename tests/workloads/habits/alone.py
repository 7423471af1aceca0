"""Does, once it is large, what only a process with one thread can."""

import ctypes
import os
import resource
import subprocess
import sys
import time

NEW_USER = 0x10000000
UNSHARE = {"x86_64": 272, "aarch64": 97}[os.uname().machine]
libc = ctypes.CDLL("libc.so.6", use_errno=True)
early_unshare = libc.unshare
blocks = []


def grow():
    blocks.extend(bytes([n % 251]) * 16384 for n in range(4000))
    time.sleep(0.1)


def threads():
    return len(os.listdir("/proc/self/task"))


def fork():
    if os.fork() == 0:
        grow()
        os._exit(early_unshare(NEW_USER))
    return threads(), os.wait()[1]


def files():
    pipe = subprocess.Popen(["cat"], stdin=subprocess.PIPE)
    fork()
    grow()
    pipe.stdin.close()
    return pipe.wait(), os.open("/", os.O_RDONLY)


def addresses():
    """It limits its addresses to what it started with, its data and 40 MiB, and then takes 20."""
    most = first_bytes + (104 << 20)
    resource.setrlimit(resource.RLIMIT_AS, (most, most))
    return len(b"x" * (20 << 20))


with open("/proc/self/statm") as statm:
    first_bytes = int(statm.read().split()[0]) * resource.getpagesize()
grow()
habits = {
    "addresses": addresses,
    "unshare": lambda: early_unshare(NEW_USER),
    "syscall": lambda: libc.syscall(UNSHARE, NEW_USER),
    "fork": fork,
    "files": files,
    "leave": lambda: libc.pthread_exit(0),
}
print(sys.argv[1], habits[sys.argv[1]](), flush=True)
