package limit

import (
	"os"
	"path/filepath"
	"testing"
)

const mountinfo = "1 0 0:1 / /v2 rw - cgroup2 cgroup2 rw\n2 0 0:2 /docker/a /v1 rw - cgroup cgroup rw,cpu,memory\n"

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
