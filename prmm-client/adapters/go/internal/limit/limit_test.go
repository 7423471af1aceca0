package limit

import (
	"os"
	"path/filepath"
	"testing"
)

const mountinfo = "1 0 0:1 / /v2 rw - cgroup2 cgroup2 rw\n2 0 0:2 /docker/a /v1 rw - cgroup cgroup rw,cpu,memory\n"

const sharedAndCache = "inactive_file 52428800\nfile 104857600\nshmem 52428800\nfile_mapped 52428800"

// full gives the files of a cgroup that has reached its limit of 200 MiB, and more.
func full(stat string, more map[string]string) map[string]string {
	files := map[string]string{"v2/a/memory.max": "209715200", "v2/a/memory.current": "209715200", "v2/a/memory.stat": stat}
	for path, text := range more {
		files[path] = text
	}
	return files
}

func TestTheTightestLimitCounts(t *testing.T) {
	for name, c := range map[string]struct {
		cgroup string
		files  map[string]string
		// With 100 MiB resident; -1 for "not visible".
		expectedMiB int64
	}{
		"a parent's limit, with a sibling's use": {"0::/a/b", map[string]string{
			"v2/a/memory.max": "209715200", "v2/a/memory.current": "157286400", "v2/a/b/memory.max": "max"}, 146},
		"memory.high, and cold cache": {"0::/a", map[string]string{
			"v2/a/memory.max": "419430400", "v2/a/memory.high": "209715200", "v2/a/memory.current": "209715200",
			"v2/a/memory.stat": "inactive_file 104857600"}, 196},
		"v1 on a hybrid host, under a subtree": {"4:cpu,memory:/docker/a/b\n0::/a", map[string]string{
			"v2/a/memory.max": "0", "v1/b/memory.limit_in_bytes": "209715200", "v1/b/memory.usage_in_bytes": "104857600"}, 196},
		"lazily freed pages": {"0::/a", full("inactive_file 104857600\nfile 0", nil), 96},
		"mapped shared memory beside cache": {"0::/a", full(sharedAndCache, map[string]string{
			"v2/a/b/cgroup.procs": "7", "proc/7/status": "RssShmem: 51200 kB"}), 146},
		"tmpfs beside a mapped file": {"0::/a", full(sharedAndCache, nil), 96},
		"slab, of which tmpfs pins half": {"0::/a", full("slab_reclaimable 104857600", map[string]string{
			"proc/sys/fs/dentry-state": "41000 500 45 0 0 0"}), 146},
		"huge pages that wait to be split": {"0::/a", full("inactive_anon 104857600", map[string]string{
			"sys/kernel/mm/transparent_hugepage/hugepages-2048kB/stats/nr_anon_partially_mapped": "20"}), 136},
		"a child's memory.min": {"0::/a", full("inactive_file 104857600", map[string]string{
			"v2/a/b/memory.min": "73400320", "v2/a/b/memory.current": "104857600",
			"v2/a/b/memory.stat": "inactive_file 104857600"}), 126},
		"swap beyond v1's margin": {"4:memory:/docker/a", map[string]string{
			"v1/memory.limit_in_bytes": "209715200", "v1/memory.usage_in_bytes": "104857600",
			"v1/memory.stat": "hierarchical_memsw_limit 209715200\ntotal_swap 52428800"}, 146},
		"a kubelet": {"0::/kubepods.slice/pod", map[string]string{}, 100 + 500 - 20 - 100},
		"unlimited": {"4:memory:/docker/a", map[string]string{"v1/memory.limit_in_bytes": "9223372036854771712"}, 100 + 500 - 20},
		"zero":      {"0::/a", map[string]string{"v2/a/memory.max": "0", "v2/a/memory.current": "0"}, 0},
		"outside":   {"0::/../other", map[string]string{}, -1},
	} {
		root := t.TempDir()
		c.files["proc/self/cgroup"], c.files["proc/self/mountinfo"] = c.cgroup, mountinfo
		c.files["proc/meminfo"] = "MemTotal: 1024000 kB\nMemFree: 512000 kB\nMemAvailable: 600000 kB"
		for path, text := range c.files {
			path = filepath.Join(root, path)
			if os.MkdirAll(filepath.Dir(path), 0o755) != nil || os.WriteFile(path, []byte(text+"\n"), 0o644) != nil {
				t.Fatal("cannot write", path)
			}
		}
		bytes, err := Available(root, 100<<20)
		if (err != nil) != (c.expectedMiB < 0) || (err == nil && int64(bytes>>20) != c.expectedMiB) {
			t.Errorf("%s: %d MiB, %v", name, bytes>>20, err)
		}
	}
}
