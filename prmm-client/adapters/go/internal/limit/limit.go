// Package limit works out available memory from /proc and the cgroups, as the Rust client does.
package limit

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// unlimited is above every real limit, and below cgroup v1's way of writing none.
const unlimited = 1 << 62

// kubeletEvictsUnder is the kubelet's default hard eviction threshold.
const kubeletEvictsUnder = 100 << 20

// Usage is this process's resident memory, in bytes.
type Usage struct {
	Anonymous, File uint64
}

// ReadUsage gives zeroes without /proc.
func ReadUsage() Usage {
	status := fields("/proc/self/status")
	return Usage{uint64(status["RssAnon"]), uint64(status["RssFile"] + status["RssShmem"])}
}

// fields reads lines of a name and a number, giving bytes where a line says kB.
func fields(path string) map[string]int64 {
	text, _ := os.ReadFile(path)
	values := map[string]int64{}
	for _, line := range strings.Split(string(text), "\n") {
		if words := strings.Fields(line); len(words) >= 2 {
			value, _ := strconv.ParseInt(words[1], 10, 64)
			if words[len(words)-1] == "kB" {
				value *= 1024
			}
			values[strings.TrimSuffix(words[0], ":")] = value
		}
	}
	return values
}

// number reads a file of one number. A file that is absent or says "max" gives unlimited.
func number(dir, name string) int64 {
	text, _ := os.ReadFile(filepath.Join(dir, name))
	value, err := strconv.ParseInt(strings.TrimSpace(string(text)), 10, 64)
	if err != nil {
		return unlimited
	}
	return clamp(value, 0, unlimited)
}

func clamp(value, low, high int64) int64 {
	if value < low {
		return low
	} else if value > high {
		return high
	}
	return value
}

func least(a, b int64) int64 {
	return a - less(a, b)
}

// less is a - b, or 0.
func less(a, b int64) int64 {
	return clamp(a-b, 0, unlimited)
}

func distance(a, b int64) int64 {
	return less(a, b) + less(b, a)
}

// bound is one limit and the use of the memory under it.
type bound struct {
	limit, used int64
	// idle is cache, and shrinkable is slab and the freed parts of huge pages. Both are part of used.
	idle, shrinkable int64
}

func (b bound) reserve() int64 {
	return clamp(b.limit/50, 4<<20, 256<<20)
}

// available is RSS + free + unused - reserve. To a kubelet only inactive cache is unused.
func (b bound) available(rss uint64, hasKubelet bool) int64 {
	unused, reserve := b.idle+b.shrinkable, b.reserve()
	if hasKubelet {
		unused, reserve = b.idle, reserve+kubeletEvictsUnder
	}
	return less(clamp(int64(rss)+b.limit-less(b.used, unused), 0, b.limit), reserve)
}

// protect leaves out what reclaim may not take from the children of dir that have a memory.min.
func (b *bound) protect(dir string) {
	for _, child := range children(dir) {
		text, err := os.ReadFile(filepath.Join(child, "memory.min"))
		if err != nil || string(text) == "0\n" {
			continue
		}
		stat := fields(filepath.Join(child, "memory.stat"))
		p := parsePages(stat, v2Names)
		unused := p.idle(least(p.mapped, p.shared)) + stat["slab_reclaimable"] + p.orphaned
		kept := less(unused, less(number(child, "memory.current"), number(child, "memory.min")))
		b.idle, b.shrinkable = less(b.idle, kept), less(b.shrinkable, less(kept, b.idle))
	}
}

// holdsAllPods tells the cgroup in which a kubelet keeps its pods, under either cgroup driver.
func holdsAllPods(dir string) bool {
	return strings.HasSuffix(strings.TrimSuffix(dir, ".slice"), "kubepods")
}

// Available is the least available memory over the machine and every cgroup above this process,
// which holds rss bytes. root is "/", unless in a test.
func Available(root string, rss uint64) (uint64, error) {
	meminfo := fields(filepath.Join(root, "proc/meminfo"))
	if meminfo["MemTotal"] == 0 {
		return 0, fmt.Errorf("limit not visible: cannot read /proc/meminfo")
	}
	pinned, p := pinnedSlab(root), parsePages(meminfo, machineNames)
	machine := bound{limit: meminfo["MemTotal"], shrinkable: less(meminfo["SReclaimable"], pinned)}
	machine.idle = p.idle(p.mappedShared(root, "", machine.reserve()))
	// The kernel's own estimate allows for its watermarks, and is never exceeded.
	excess := less(meminfo["MemFree"]+machine.idle+machine.shrinkable, meminfo["MemAvailable"])
	machine.used = machine.limit - meminfo["MemFree"] + excess

	// A pod with a cgroup namespace of its own has no other sign of being one.
	hasKubelet := root == "/" && os.Getenv("KUBERNETES_SERVICE_HOST") != ""
	available := int64(unlimited)
	dirs, isV1, err := cgroupDirs(root)
	for i, dir := range dirs {
		isOutermost := i == len(dirs)-1
		hasKubelet = hasKubelet || holdsAllPods(dir)
		if b := read(root, dir, isV1, isOutermost, pinned); b.limit < unlimited {
			available = least(available, b.available(rss, holdsAllPods(dir)))
		} else if isOutermost && !isV1 {
			machine.protect(dir)
		}
	}
	return uint64(least(available, machine.available(rss, hasKubelet))), err
}

// read counts none of cgroup v1's kernel memory as unused, since v1 does not say what kind it is.
func read(root, dir string, isV1, isOutermost bool, pinned int64) (b bound) {
	if isV1 {
		b.limit = number(dir, "memory.limit_in_bytes")
	} else {
		b.limit = least(number(dir, "memory.max"), number(dir, "memory.high"))
	}
	if b.limit == unlimited && !(isV1 && isOutermost) {
		return b
	}
	stat := fields(filepath.Join(dir, "memory.stat"))
	var p pages
	if isV1 {
		if inherited, found := stat["hierarchical_memory_limit"]; found && isOutermost {
			b.limit = least(inherited, b.limit)
		}
		p, b.used = parsePages(stat, v1Names), number(dir, "memory.usage_in_bytes")
		// There is a limit on memory and swap together, too. Swap beyond its margin displaces memory.
		if both, found := stat["hierarchical_memsw_limit"]; found {
			b.used += less(stat["total_swap"], less(both, b.limit))
		}
	} else {
		p, b.used = parsePages(stat, v2Names), number(dir, "memory.current")
		b.shrinkable = less(stat["slab_reclaimable"], pinned)
	}
	if b.limit == unlimited {
		return b
	}
	b.idle = p.idle(p.mappedShared(root, dir, b.reserve()))
	if p.orphaned > b.reserve() {
		b.shrinkable += least(p.orphaned, unsplit(root))
	}
	if !isV1 {
		b.protect(dir)
	}
	return b
}
