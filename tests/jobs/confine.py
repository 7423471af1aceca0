"""confine.py systemd|docker COMMAND...: becomes the command, under that one's default seccomp filter."""

import errno
import json
import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import seccomp

DOCKER_PROFILE = (
    "usr/share/gocode/src/github.com/docker/docker/profiles/seccomp/default.json"
)
DOCKER_CAPABILITIES = (
    "audit_write chown dac_override fowner fsetid kill mknod net_bind_service net_raw "
    "setfcap setgid setpcap setuid sys_chroot"
)


def allow(
    rules: seccomp.SyscallFilter,
    name: str,
    *tests: seccomp.Arg,
    action: int = seccomp.ALLOW,
) -> None:
    if seccomp.resolve_syscall(seccomp.Arch.NATIVE, name) >= 0:
        rules.add_rule(action, name, *tests)


def systemd_calls(group: str) -> Iterator[str]:
    listed = subprocess.check_output(
        ["systemd-analyze", "syscall-filter", group], text=True
    )
    for line in map(str.strip, listed.splitlines()[1:]):
        if line.startswith("@"):
            yield from systemd_calls(line)
        elif line and not line.startswith("#"):
            yield line


def systemd() -> tuple[seccomp.SyscallFilter, list[str]]:
    rules = seccomp.SyscallFilter(seccomp.KILL_PROCESS)
    for name in systemd_calls("@system-service"):
        allow(rules, name)
    return rules, []


def docker() -> tuple[seccomp.SyscallFilter, list[str]]:
    profile = Path(
        os.environ["DEBIAN"], "golang-github-docker-docker-dev", DOCKER_PROFILE
    )
    kept = DOCKER_CAPABILITIES.split()
    machine = {"x86_64": "amd64", "aarch64": "arm64"}[os.uname().machine]
    rules = seccomp.SyscallFilter(seccomp.ERRNO(errno.EPERM))
    for rule in json.loads(profile.read_text())["syscalls"]:
        only, unless = rule.get("includes", {}), rule.get("excludes", {})
        has_capabilities = all(
            name[4:].lower() in kept for name in only.get("caps", [])
        )
        is_for_machine = machine in only.get("arches", [machine])
        if (
            not has_capabilities
            or not is_for_machine
            or machine in unless.get("arches", [])
        ):
            continue
        tests = [
            seccomp.Arg(
                it["index"],
                getattr(seccomp, it["op"][9:]),
                it["value"],
                it.get("valueTwo", 0),
            )
            for it in rule.get("args") or []
        ]
        action = (
            seccomp.ERRNO(rule["errnoRet"]) if "errnoRet" in rule else seccomp.ALLOW
        )
        for name in rule["names"]:
            allow(rules, name, *tests, action=action)
    return rules, ["setpriv", "--bounding-set", ",+".join(["-all", *kept])]


def main() -> None:
    rules, prefix = {"systemd": systemd, "docker": docker}[sys.argv[1]]()
    for number in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(number, signal.SIG_DFL)
    rules.load()
    words = prefix + sys.argv[2:]
    os.execvp(words[0], words)


main()
