package limit

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
)

const (
	// pinnedName is the most that a name in use and its inode take.
	pinnedName = 192 + 1100
	// mostProcesses bounds how many are asked about their shared memory.
	mostProcesses = 1024
)

// pages holds the same counts from /proc/meminfo and both kinds of memory.stat, in bytes.
type pages struct {
	inactiveFile, fileLists int64
	// cache is the pages of files on a disk; shared is shared memory and tmpfs.
	cache, shared int64
	// mapped is of both of those, which the kernel does not tell apart.
	mapped int64
	// orphaned is the freed part of huge pages, and pages that only a pipe or a device holds.
	orphaned int64
}

// names has the file lists and the anonymous lists, inactive first; all file pages, shared memory,
// mapped files, anonymous memory and the swap cache.
type names [9]string

var (
	machineNames = names{"Inactive(file)", "Active(file)", "Inactive(anon)", "Active(anon)",
		"Cached", "Shmem", "Mapped", "AnonPages", "SwapCached"}
	v1Names = names{"total_inactive_file", "total_active_file", "total_inactive_anon", "total_active_anon",
		"total_cache", "total_shmem", "total_mapped_file", "total_rss", "total_swapcached"}
	v2Names = names{"inactive_file", "active_file", "inactive_anon", "active_anon",
		"file", "shmem", "file_mapped", "anon", "swapcached"}
)

func parsePages(stat map[string]int64, n names) pages {
	p := pages{inactiveFile: stat[n[0]], fileLists: stat[n[0]] + stat[n[1]], shared: stat[n[5]], mapped: stat[n[6]]}
	p.cache = p.fileLists
	if files, found := stat[n[4]]; found {
		p.cache = less(files+stat["Buffers"], p.shared)
	}
	p.orphaned = less(stat[n[2]]+stat[n[3]], stat[n[7]]+p.shared+stat[n[8]])
	return p
}

// idle is the inactive cache that is not mapped. Mapped pages, and those given up with MADV_FREE,
// stay on the inactive list however much they are used.
func (p pages) idle(mappedShared int64) int64 {
	unmapped := least(less(p.cache, less(p.mapped, mappedShared)), p.fileLists)
	return less(p.inactiveFile, p.fileLists-unmapped)
}

// counts holds, for each limit, its last count of mapped shared memory and the counters then.
var counts sync.Map

type count struct{ bytes, mapped, shared int64 }

// mappedShared is the least of the mapped memory that is shared memory. Only the processes can
// tell, so they are asked again once the counters have moved by slack. dir is "" for the machine.
func (p pages) mappedShared(root, dir string, slack int64) int64 {
	most := least(p.mapped, p.shared)
	if most <= slack {
		counts.Delete(root + dir)
		return 0
	}
	known, _ := counts.Load(root + dir)
	last, _ := known.(count)
	if distance(last.mapped, p.mapped)+distance(last.shared, p.shared) > slack {
		last = count{0, p.mapped, p.shared}
		for i, pid := range members(root, dir) {
			if i == mostProcesses || last.bytes >= most {
				break
			}
			last.bytes += fields(filepath.Join(root, "proc", pid, "status"))["RssShmem"]
		}
		counts.Store(root+dir, last)
	}
	return least(last.bytes, most)
}

func members(root, dir string) (pids []string) {
	if dir == "" {
		for _, entry := range children(filepath.Join(root, "proc")) {
			if _, err := strconv.Atoi(filepath.Base(entry)); err == nil {
				pids = append(pids, filepath.Base(entry))
			}
		}
		return pids
	}
	list, _ := os.ReadFile(filepath.Join(dir, "cgroup.procs"))
	pids = strings.Fields(string(list))
	for _, child := range children(dir) {
		if len(pids) < mostProcesses {
			pids = append(pids, members(root, child)...)
		}
	}
	return pids
}

// unsplit is the size of all the machine's huge pages that wait to be split. Linux counts them from 6.12.
func unsplit(root string) (bytes int64) {
	for _, dir := range children(filepath.Join(root, "sys/kernel/mm/transparent_hugepage")) {
		var kib int64
		_, err := fmt.Sscanf(filepath.Base(dir), "hugepages-%dkB", &kib)
		if waiting := number(dir, "stats/nr_anon_partially_mapped"); err == nil && waiting < unlimited {
			bytes += waiting * kib << 10
		}
	}
	return bytes
}

// pinnedSlab is the most of the "reclaimable" slab that open files, sockets and tmpfs can hold.
func pinnedSlab(root string) int64 {
	var all, unused int64
	if _, err := fmt.Sscan(lines(root, "proc/sys/fs/dentry-state")[0], &all, &unused); err != nil {
		return 0
	}
	return less(all, unused) * pinnedName
}
