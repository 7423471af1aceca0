package limit

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

func lines(root, path string) []string {
	text, _ := os.ReadFile(filepath.Join(root, path))
	return strings.Split(string(text), "\n")
}

// children gives the directories right below dir.
func children(dir string) (dirs []string) {
	entries, _ := os.ReadDir(dir)
	for _, entry := range entries {
		if entry.IsDir() {
			dirs = append(dirs, filepath.Join(dir, entry.Name()))
		}
	}
	return dirs
}

func listsMemory(list string) bool {
	return strings.Contains(","+list+",", ",memory,")
}

// mounts holds each root's mountinfo, which is long and does not change.
var mounts = map[string][]string{}

// cgroupDirs gives the directories of this process's memory cgroup and its visible ancestors.
func cgroupDirs(root string) (dirs []string, isV1 bool, err error) {
	var name string
	for _, line := range lines(root, "proc/self/cgroup") {
		if parts := strings.SplitN(line, ":", 3); len(parts) == 3 && (listsMemory(parts[1]) || (parts[1] == "" && !isV1)) {
			name, isV1 = parts[2], parts[1] != ""
		}
	}
	if name == "" {
		return nil, false, nil
	}
	if mounts[root] == nil {
		mounts[root] = lines(root, "proc/self/mountinfo")
	}
	unescape := strings.NewReplacer(`\040`, " ", `\011`, "\t", `\012`, "\n", `\134`, `\`).Replace
	for _, line := range mounts[root] {
		before, after, _ := strings.Cut(line, " - cgroup")
		mount, kind := strings.Split(before, " "), strings.Split(after, " ")
		if len(mount) < 5 || len(kind) < 3 || (isV1 && !listsMemory(kind[2])) || (!isV1 && kind[0] != "2") {
			continue
		}
		top := strings.TrimSuffix(unescape(mount[3]), "/")
		if !strings.HasPrefix(name+"/", top+"/") || strings.Contains(name[len(top):]+"/", "/../") {
			continue
		}
		var found []string
		for below := "/" + name[len(top):]; ; below = filepath.Dir(below) {
			below = filepath.Clean(below)
			found = append(found, filepath.Join(root, unescape(mount[4]), below))
			if below == "/" {
				break
			}
		}
		if len(found) > len(dirs) {
			dirs = found
		}
	}
	if dirs == nil {
		err = fmt.Errorf("limit not visible: no cgroup mount here shows %s", name)
	}
	return dirs, isV1, err
}
