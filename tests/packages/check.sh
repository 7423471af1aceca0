#!/bin/bash
# Uses the packages as the manual says to, as root in a machine with systemd, cgroup v2, Yama and Podman.
set -euo pipefail
cd /opt/check
export HOME=/root
# The kernel's log is written to the console at once, whatever systemd does with the terminal.
exec > >(while read -r line; do echo "<0>${line:0:300}" >/dev/kmsg; done) 2>&1 3>&1
# The machine stops when this does. It may end inside a command whose output is thrown away.
finish() {
  if (($1 != 0)); then
    echo "failed with $1: $2"
    prmm status || true
    journalctl --no-pager -n 15
  fi >&3 2>&1
  sleep 2
}
trap 'finish $? "$BASH_COMMAND"' EXIT
echo "prmm-vm: Linux $(uname -r)"

step() { echo "$* (at $SECONDS s)"; }
eventually() {
  local end=$((SECONDS + 90))
  until "$@" >/dev/null 2>&1; do
    ((SECONDS < end)) || return 1
    sleep 1
  done
}
# participant RUNTIME [CONDITION]: prints its PID.
participant() {
  prmm status --json | jq -e ".processes[] | select(.heap.runtime == \"$1\" and ${2:-true}) | .pid"
}
budget_in() { participant "$1" ".budget_bytes > $2 * 1048576 and .budget_bytes < $3 * 1048576"; }
has_service() { prmm status --json | jq -e "any(.services[]; .cgroup == \"$1\")"; }
answers() { journalctl --output cat --unit app | grep -c '^work' || true; }
has_answered() { (($(answers) > $1)); }
java='hotspot serial'

step "the unit"
dpkg --install first.deb >/dev/null
systemctl enable --quiet --now prmm
eventually prmm status
prmm status --json | jq -e '.health | .scan_error == null and all(.hooks[]; .error == null)' >/dev/null

step "a service with a drop-in"
mkdir /etc/systemd/system/app.service.d
printf '[Service]\nExecStart=/opt/check/app/work\nDynamicUser=yes\nMemoryMax=400M\n' >/etc/systemd/system/app.service
prmm env --format systemd >/etc/systemd/system/app.service.d/prmm.conf
systemctl start app
eventually participant "$java" '.wss_bytes > 0 and .budget_bytes < 400 * 1048576'
eventually has_answered 0
pid=$(participant "$java")
eventually has_service /system.slice/app.service

step "an upgrade beneath it"
agent=$(systemctl show --value -p MainPID prmm)
dpkg --install second.deb >/dev/null
[[ $(systemctl show --value -p MainPID prmm) != "$agent" ]]
eventually participant "$java" ".pid == $pid"
eventually has_answered "$(answers)"

step "a lower limit"
prmm shrink app 120M --hold 5s
systemctl set-property app MemoryMax=120M
eventually budget_in "$java" 40 120
eventually has_answered "$(answers)"
grep -qx 'oom_kill 0' /sys/fs/cgroup/system.slice/app.service/memory.events
systemctl stop app

step "Go under Yama"
go_at_scope() {
  echo "$1" >/proc/sys/kernel/yama/ptrace_scope
  systemd-run --quiet --pipe --uid nobody -p MemoryMax=200M prmm run -- /opt/check/app/go "$2" </dev/null
}
[[ $(go_at_scope 1 squeezed) =~ ^ready\ 1[0-9]{2}\ [0-9]+\ false$ ]]
[[ $(go_at_scope 2 limit) == ready\ *\ 171\ true ]]
echo 1 >/proc/sys/kernel/yama/ptrace_scope

step "the images"
insmod overlay.ko*
podman build --quiet --network none --file packaging/Containerfile --tag prmm:0.1.0 dist
podman import --quiet --change 'CMD=/work' app.tar example-java-app:latest

step "a container that is given its mounts and variables"
mkdir -p /etc/cdi
prmm env --format cdi >/etc/cdi/prmm.json
id=$(podman run --detach --interactive --network none --user 10001 --memory 200m \
  --device prmm.local/memory=join example-java-app /go limit)
eventually budget_in go 100 200
prmm shrink "${id:0:12}" 80M
eventually budget_in go 8 80
podman rm --force --time 0 "$id"

step "an image with the manual's three lines"
mkdir joined
{
  printf 'FROM example-java-app\nCOPY --from=prmm:0.1.0 /usr/bin/prmm /usr/bin/\nRUN prmm env --into /opt/prmm\n'
  prmm env --format dockerfile --into /opt/prmm
} >joined/Containerfile
podman build --quiet --network none --tag joined joined
id=$(podman run --detach --network none --volume /run/prmm:/run/prmm:ro joined)
eventually participant "$java"
podman rm --force --time 0 "$id"

step "the DaemonSet and the pod"
dpkg --remove prmm >/dev/null
if systemctl is-active --quiet prmm; then false; fi
PATH=$PWD/dist:$PATH
hash -r
# Podman takes a seccomp profile only from this annotation.
sed 's|^    metadata:|&\n      annotations: {seccomp.security.alpha.kubernetes.io/pod: unconfined}|' \
  packaging/kubernetes/agent.yaml >agent.yaml
podman kube play --quiet --network host agent.yaml
eventually podman exec prmm-pod-agent prmm status
# Kubernetes pulls an image that is tagged so, and this one is only here.
sed 's/^\( *\)image: example.*/&\n\1imagePullPolicy: Never/' packaging/kubernetes/example-pod.yaml >pod.yaml
podman kube play --quiet --network host pod.yaml
eventually participant "$java" '.wss_bytes > 0 and .uid == 10001 and .budget_bytes > 200 * 1048576'
pid=$(participant "$java")
podman exec prmm-pod-agent prmm shrink "$(podman inspect --format '{{.Id}}' prmm-example-app)" 160M --hold 5s
podman update --memory 160m prmm-example-app
sleep 6
eventually budget_in "$java" 40 160
podman update --memory 400m prmm-example-app
eventually budget_in "$java" 200 400
[[ $(participant "$java") == "$pid" ]]
step "the metrics"
app/bin/busybox wget -qO metrics.txt http://127.0.0.1:9464/metrics
grep -q '^prmm_heap_.*container_id="[0-9a-f]\{12\}"' metrics.txt
echo "prmm-vm: passed"
