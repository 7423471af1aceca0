package prmm

import (
	"bytes"
	"strconv"
	"syscall"
)

// status reads a number in /proc/self/status.
func status(name string) (uint64, bool) {
	file, err := syscall.Open("/proc/self/status", syscall.O_RDONLY|syscall.O_CLOEXEC, 0)
	if err != nil {
		return 0, false
	}
	defer syscall.Close(file)
	var text [4096]byte
	length, err := syscall.Read(file, text[:])
	if err != nil {
		return 0, false
	}
	_, rest, _ := bytes.Cut(text[:length], []byte("\n"+name+":"))
	line, _, _ := bytes.Cut(rest, []byte("\n"))
	value, err := strconv.ParseUint(string(bytes.Trim(line, "\t kB")), 10, 64)
	return value, err == nil
}

func isSwapping() bool {
	swapped, _ := status("VmSwap")
	return swapped > 0
}
