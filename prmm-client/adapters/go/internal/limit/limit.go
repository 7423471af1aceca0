// Package limit works out available memory from /proc and the cgroups, as the Rust client does.
package limit

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"strconv"
	"strings"
)

// unlimited is above every real limit, and below cgroup v1's way of writing none.
const unlimited = 1 << 62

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

// under is RSS + free + unused - reserve, under one limit.
func under(limit, headroom int64, rss uint64) int64 {
	return clamp(clamp(int64(rss)+headroom, 0, limit)-clamp(limit/50, 4<<20, 256<<20), 0, limit)
}

// Available is the least available memory over the machine and every cgroup above this process,
// which holds rss bytes. root is "/", unless in a test.
func Available(root string, rss uint64) (uint64, error) {
	machine := fields(filepath.Join(root, "proc/meminfo"))
	if machine["MemTotal"] == 0 {
		return 0, fmt.Errorf("limit not visible: cannot read /proc/meminfo")
	}
	unused := clamp(machine["Inactive(file)"]-machine["Mapped"], 0, math.MaxInt64) + machine["SReclaimable"]
	least := under(machine["MemTotal"], clamp(machine["MemFree"]+unused, 0, machine["MemAvailable"]), rss)
	dirs, isV1, err := cgroupDirs(root)
	for i, dir := range dirs {
		if limit, headroom := read(dir, isV1, i == len(dirs)-1); limit < unlimited {
			least = clamp(under(limit, headroom, rss), 0, least)
		}
	}
	return uint64(least), err
}

func read(dir string, isV1, isOutermost bool) (limit, headroom int64) {
	if isV1 {
		limit = number(dir, "memory.limit_in_bytes")
	} else {
		limit = clamp(number(dir, "memory.max"), 0, number(dir, "memory.high"))
	}
	if limit == unlimited && !(isV1 && isOutermost) {
		return limit, 0
	}
	stat := fields(filepath.Join(dir, "memory.stat"))
	if !isV1 {
		unused := clamp(stat["inactive_file"]-stat["file_mapped"], 0, unlimited) + stat["slab_reclaimable"]
		return limit, limit - number(dir, "memory.current") + unused
	}
	if inherited, found := stat["hierarchical_memory_limit"]; found && isOutermost {
		limit = clamp(inherited, 0, limit)
	}
	return limit, limit - number(dir, "memory.usage_in_bytes") + clamp(stat["total_inactive_file"]-stat["total_mapped_file"], 0, unlimited)
}
